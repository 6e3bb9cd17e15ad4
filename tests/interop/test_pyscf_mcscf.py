"""PySCF's own workflows, run once with its solver and once with FCISolver."""

import io
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuci

pyscf = pytest.importorskip("pyscf")

from pyscf import fci, mcscf, mrpt  # noqa: E402
from pyscf.fci import direct_spin1_cyl_sym  # noqa: E402
from threadpoolctl import threadpool_limits  # noqa: E402

from gpuci.interop.pyscf import FCISolver  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::gpuci.ConvergenceWarning")

WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"
C2, N2, O2 = "C 0 0 0; C 0 0 1.25", "N 0 0 0; N 0 0 1.1", "O 0 0 0; O 0 0 1.2"
# No symmetry, so CASSCF meets no saddle point that rounding could tip it off.
H4 = "H 0 0 0; H 0.1 0 1; H 0 0.3 2.2; H 0.4 0.2 3.1"


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """These problems are too small for threads, which would only wait for each other."""
    with threadpool_limits(1):
        yield


@cache
def mean_field(atom=WATER, basis="6-31g", method="RHF", **options):
    mol = pyscf.M(atom=atom, basis=basis, verbose=0, **options)
    return getattr(pyscf.scf, method)(mol).run(conv_tol=1e-12)


def pair(method, mf, *size):
    """Ours with its default settings, and PySCF's converged tightly."""
    ours, theirs = method(mf, *size), method(mf, *size)
    ours.fcisolver = FCISolver(mf.mol)
    theirs.fcisolver.set(conv_tol=1e-14, lindep=1e-20, max_cycle=500)
    if hasattr(ours, "conv_tol"):
        ours.conv_tol = theirs.conv_tol = 1e-11
        ours.chkfile = theirs.chkfile = None
    return ours, theirs


def assert_same(measure, solvers, atol=1e-8):
    assert_allclose(*(measure(mc) for mc in solvers), atol=atol, rtol=0)


def energy(mc):
    total = mc.kernel()[0]
    assert mc.converged or not isinstance(mc.fcisolver, FCISolver)
    return total


def test_casci(backend):
    ours, theirs = pair(mcscf.CASCI, mean_field(), 6, 6)
    ours.fcisolver.backend = backend
    assert_same(energy, (ours, theirs))
    assert_same(lambda mc: mc.make_rdm1s(), (ours, theirs), 1e-7)


def test_casci_gradient_and_nevpt2():
    solvers = pair(mcscf.CASCI, mean_field(), 7, 6)
    assert_same(energy, solvers)
    assert_same(lambda mc: mc.Gradients().kernel(), solvers, 1e-6)
    assert_same(lambda mc: mrpt.NEVPT(mc).kernel(), solvers)


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"atom": N2, "basis": "sto-3g"}, (8, 10)),
        ({"atom": H4}, (4, 4)),
        ({"atom": H4, "charge": 1, "spin": 1}, (4, 3)),
    ],
)
def test_casscf_and_its_gradient(options, size):
    solvers = pair(mcscf.CASSCF, mean_field(**options), *size)
    assert_same(energy, solvers)
    assert_same(lambda mc: mc.Gradients().kernel(), solvers, 1e-6)


@pytest.mark.parametrize(
    "variant",
    [
        lambda mc: mc.newton(),
        lambda mc: mc.fix_spin_(ss=0).state_average_([0.5, 0.5]).newton(),
        lambda mc: mc.state_specific_(1),
        lambda mc: mc.set(natorb=True),
    ],
    ids=["newton", "averaged-newton", "state-specific", "natorb"],
)
def test_casscf_variants(variant):
    solvers = pair(mcscf.CASSCF, mean_field(H4), 4, 4)
    assert_same(energy, [variant(mc) for mc in solvers])


def test_a_triplet_by_fix_spin():
    mf = mean_field(H4)
    ours, theirs = pair(mcscf.CASSCF, mf, 4, 4)[0], pair(mcscf.CASSCF, mf, 4, (3, 1))[1]
    assert_same(energy, (ours.fix_spin_(ss=2), theirs))


@pytest.mark.parametrize("singlets", [False, True])
def test_state_average_and_its_gradients(singlets):
    solvers = pair(mcscf.CASSCF, mean_field("Li 0 0 0; H 0 0 1.6"), 2, 2)
    for mc in solvers:
        (mc.fix_spin_(ss=0, shift=1) if singlets else mc).state_average_([0.5, 0.5])
    assert_same(energy, solvers)
    assert_same(lambda mc: mc.e_states, solvers, 1e-7)
    assert_same(lambda mc: mc.Gradients().kernel(state=1), solvers, 1e-6)


def test_state_average_mix():
    mf = mean_field(symmetry=True)
    solvers = pair(mcscf.CASSCF, mf, 4, 4)
    for mc, make in zip(solvers, (FCISolver, fci.direct_spin1_symm.FCISolver), strict=True):
        singlets = fci.addons.fix_spin_(make(mf.mol), ss=0, shift=1).set(wfnsym="A1", nroots=2)
        triplet = make(mf.mol).set(wfnsym="B1", spin=2)
        mc.state_average_mix_([singlets, triplet], [0.5, 0.25, 0.25])
    assert_same(energy, solvers)
    assert_same(lambda mc: mc.fcisolver.states_spin_square(mc.ci, 4, 4)[0], solvers)


@pytest.mark.parametrize("method", [mcscf.UCASCI, mcscf.UCASSCF])
def test_unrestricted(method):
    solvers = pair(method, mean_field(H4, method="UHF", charge=1, spin=1), 4, (2, 1))
    assert_same(lambda mc: mc.kernel()[0], solvers)
    solvers[0].set(verbose=4, stdout=io.StringIO()).analyze()
    with pytest.raises(gpuci.InputError, match="same orbitals"):
        fci.addons.fix_spin_(solvers[0].fcisolver, ss=0.75)
        solvers[0].kernel()


@pytest.mark.parametrize("wfnsym", [None, "A1", "A2", "B1", "B2", 2])
def test_wfnsym(wfnsym):
    solvers = pair(mcscf.CASCI, mean_field(symmetry=True), 6, 6)
    for mc in solvers:
        mc.fcisolver.set(wfnsym=wfnsym, nroots=3)
    assert_same(energy, solvers)


@pytest.mark.parametrize("wfnsym", ["A1g", "A2g", "A1u", "E1ux", "E1gy", "E2gx", "E2gy", "E2uy"])
def test_linear_molecule(wfnsym):
    """PySCF's solver over complex orbitals keeps the angular momentum exactly."""
    mf = mean_field(C2, "sto-3g", symmetry=True)
    ours, theirs = pair(mcscf.CASCI, mf, 7, 6)
    theirs.fcisolver = direct_spin1_cyl_sym.FCISolver(mf.mol).set(conv_tol=1e-12)
    ours.fcisolver.set(wfnsym=wfnsym, nroots=2)
    theirs.fcisolver.set(wfnsym=wfnsym, nroots=6)
    theirs.canonicalization = False
    expected = theirs.kernel()[0][:2]
    assert_allclose(energy(ours), expected, atol=1e-8, rtol=0)
    # Partner orbitals need not have matching signs.
    turned = np.array(mf.mo_coeff)
    turned[:, np.flatnonzero(mf.get_orbsym() == 6)[0]] *= -1
    ours.ci = None
    assert_allclose(ours.kernel(turned)[0], expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("atom", "spin", "size", "wfnsym"),
    [(N2, 0, (6, 6), None), (O2, 2, (6, 8), None), (O2, 2, (6, (4, 4)), "E2gx")],
)
def test_linear_casscf(atom, spin, size, wfnsym):
    solvers = pair(mcscf.CASSCF, mean_field(atom, symmetry=True, spin=spin), *size)
    for mc in solvers:
        mc.wfnsym = wfnsym
    assert_same(energy, solvers)


def test_a_restart_keeps_the_symmetry_of_its_vector():
    mf = mean_field(C2, "sto-3g", symmetry=True)
    first, second = (pair(mcscf.CASCI, mf, 7, 6)[0] for _ in range(2))
    first.wfnsym = "E2gx"
    assert second.kernel(ci0=first.run().ci)[0] == pytest.approx(first.e_tot, abs=1e-9)


def test_labels_that_sorting_left_behind_are_refused():
    mc = pair(mcscf.CASCI, mean_field(symmetry=True), 6, 6)[0].run()
    before = mc.e_tot
    mc.cas_natorb_(sort=True)
    with pytest.raises(gpuci.InputError, match="set the solver's orbsym to None"):
        mc.kernel()
    mc.fcisolver.orbsym = None
    assert energy(mc) == pytest.approx(before, abs=1e-9)


def test_unknown_wfnsym():
    mc = pair(mcscf.CASCI, mean_field(symmetry=True), 4, 4)[0]
    mc.wfnsym = "E1gx"
    with pytest.raises(gpuci.InputError, match="not an irrep of C2v"):
        mc.kernel()


def test_finds_the_ground_state_of_c2():
    ours, theirs = pair(mcscf.CASCI, mean_field(C2, "sto-3g"), 8, 8)
    theirs.fcisolver.set(nroots=6, conv_tol=1e-10)
    assert energy(ours) == pytest.approx(theirs.kernel()[0][0], abs=1e-8)


def test_scanner():
    solvers = pair(mcscf.CASSCF, mean_field(H4), 4, 4)
    scanners = [mc.as_scanner() for mc in solvers]
    for geometry in (H4, H4.replace("3.1", "3.3")):
        assert_allclose(*(scan(geometry) for scan in scanners), atol=1e-8, rtol=0)


def test_natural_orbitals_and_analysis(capfd):
    solvers = pair(mcscf.CASCI, mean_field(symmetry=True), 6, 6)
    log = solvers[0].stdout = solvers[0].fcisolver.stdout = io.StringIO()
    solvers[0].verbose = solvers[0].fcisolver.verbose = 5
    assert_same(lambda mc: energy(mc.set(natorb=True)), solvers)
    assert_same(lambda mc: mc.mo_occ, solvers, 1e-7)
    assert_same(lambda mc: abs(mc.ci), solvers, 1e-6)
    solvers[0].analyze()
    assert "Largest CI components" in log.getvalue()
    assert "WARN" not in log.getvalue()
    assert not capfd.readouterr().err
