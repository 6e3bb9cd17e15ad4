"""NEVPT2 on a selected state, against PySCF's own with the dense vector."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from test_pyscf_mcscf import N2, O2, WATER, mean_field, one_thread, pair  # noqa: F401

import gpuci

mcscf, mrpt = pytest.importorskip("pyscf.mcscf"), pytest.importorskip("pyscf.mrpt")

from pyscf import fci  # noqa: E402

from gpuci.interop.pyscf import SelectedCISolver, tensors  # noqa: E402


def selected(mf, *size, nroots=1, **options):
    mc = mcscf.CASCI(mf, *size)
    mc.fcisolver = SelectedCISolver(mf.mol, **options).set(nroots=nroots)
    return mc.run()


@pytest.mark.parametrize(
    ("atom", "options", "size"),
    [
        (N2, {"symmetry": True}, (6, 6)),
        (O2, {"spin": 2, "symmetry": True}, (6, (5, 3))),
        (WATER, {}, (2, 2)),
    ],
)
def test_a_complete_selection_gives_the_energy_of_pyscf(atom, options, size):
    mf = mean_field(atom, **options)
    theirs = pair(mcscf.CASCI, mf, *size)[1].run()
    found = mrpt.NEVPT(selected(mf, *size, epsilon=1e-9)).kernel()
    assert isinstance(found, float)
    assert found == pytest.approx(mrpt.NEVPT(theirs).kernel(), abs=1e-8)


@pytest.mark.parametrize(("fitted", "name"), [(False, "native"), (True, "numpy")])
def test_a_truncated_state_is_used_as_it_is(fitted, name, monkeypatch):
    """Four determinants leave orbitals empty or full, which PySCF mixes with the inactive ones."""
    monkeypatch.setattr(tensors, "_SLICED_SIZE", 6**6)
    mf = mean_field().density_fit().run() if fitted else mean_field()
    ours = selected(mf, 6, 6, max_determinants=40 if fitted else 4, backend=name)
    theirs = mcscf.CASCI(mf, 6, 6).set(ci=ours.ci.to_dense(), mo_coeff=ours.mo_coeff)
    before = ours.mo_coeff.copy()
    assert mrpt.NEVPT(ours).kernel() == pytest.approx(mrpt.NEVPT(theirs).kernel(), abs=1e-10)
    assert_array_equal(ours.mo_coeff, before)


def test_state_specific_is_refused_with_a_remedy():
    mc = mcscf.CASCI(mf := mean_field(), 4, 4)
    mc.fcisolver = SelectedCISolver(mf.mol)
    with pytest.raises(gpuci.InputError, match=r"state_specific_.*root="):
        mrpt.NEVPT(mc.state_specific_(1).run()).kernel()


def test_an_excited_state_twice():
    mf = mean_field()
    theirs = mcscf.CASCI(mf, 4, 4)
    theirs.fcisolver.nroots = 3
    expected = mrpt.NEVPT(theirs.run(), root=2).kernel()
    method = mrpt.NEVPT(selected(mf, 4, 4, nroots=3, epsilon=1e-9), root=2)
    assert_allclose([method.kernel(), method.kernel()], expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("reorder", [True, False])
def test_make_rdm123(reorder):
    mc = selected(mean_field(), 5, 6, max_determinants=20)
    expected = fci.direct_spin1.make_rdm123(mc.ci.to_dense(), 5, (3, 3), reorder=reorder)
    found = mc.fcisolver.make_rdm123(mc.ci, 5, 6, reorder=reorder)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-13)
    with pytest.raises(gpuci.InputError, match="integrals"):
        mc.fcisolver.nevpt_intermediate("A16", 5, 6, mc.ci)


def test_deferred_tensors_act_as_arrays():
    rng = np.random.default_rng(0)
    two, four, six = (rng.normal(size=(3,) * count) for count in (2, 4, 6))

    def formula(four):
        outer = np.einsum("ab,cdef->acdbef", two, four)
        total = six - 2 * outer.transpose(1, 2, 0, 3, 5, 4) + -outer
        return np.einsum("abccde,de->ba", total, two), np.sum(total, axis=0)

    for ours, theirs in zip(formula(four.view(tensors.Evaluated)), formula(four), strict=True):
        assert_allclose(ours, theirs, atol=1e-12)
