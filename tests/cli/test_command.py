"""What the commands compute and print, against PySCF."""

import numpy as np
import pytest
import scipy.sparse
from support.commands import N2, N2_FCI, N2_RHF, report_of, run
from support.problems import random_integrals, random_list

import gpuci


@pytest.fixture(scope="module")
def mean_field():
    gto = pytest.importorskip("pyscf.gto")
    molecule = gto.M(atom="N 0 0 0; N 0 0 1.0977", basis="sto-3g", symmetry="D2h", verbose=0)
    return molecule.RHF().run(conv_tol=1e-12)


@pytest.fixture(scope="module")
def small(tmp_path_factory, fci):
    """(a file of random integrals with 100 determinants, PySCF's matrix of them)."""
    from pyscf import ao2mo
    from pyscf.tools import fcidump

    ints, _ = random_integrals(5, (3, 2))
    path = tmp_path_factory.mktemp("command") / "FCIDUMP"
    fcidump.from_integrals(str(path), ints.h1, ints.eri, 5, 5, nuc=ints.core, ms=1, tol=0)
    rows, block = fci.direct_spin1.pspace(ints.h1, ao2mo.restore(8, ints.eri, 5), 5, (3, 2), np=100)
    matrix = np.empty((100, 100))
    matrix[np.ix_(rows, rows)] = block
    return path, matrix + ints.core * np.eye(100)


def test_solve_gives_pyscfs_states(small, fci, backend):
    path, matrix = small
    energies, vectors = np.linalg.eigh(matrix)
    report = report_of("solve", path, "--roots", 3, "--backend", backend, "--leading", 4)
    assert report["energies"] == pytest.approx(energies[:3], abs=1e-8)
    squares = [fci.spin_square(vector.copy(), 5, (3, 2))[0] for vector in vectors.T[:3]]
    assert report["spin_square"] == pytest.approx(squares, abs=1e-6)
    assert report["converged"] == [True] * 3
    assert (report["dimension"], report["backend"], report["nelec"]) == (100, backend, [3, 2])
    occupied = [fci.cistring.gen_occslst(range(5), count).tolist() for count in (3, 2)]
    for listed, vector in zip(report["leading_determinants"], vectors.T, strict=False):
        rows = np.argsort(-abs(vector))[:4]
        assert [det["alpha"] for det in listed] == [occupied[0][row // 10] for row in rows]
        assert [det["beta"] for det in listed] == [occupied[1][row % 10] for row in rows]
        expected = vector[rows] * np.sign(vector[rows[0]])
        assert [det["coefficient"] for det in listed] == pytest.approx(expected, abs=1e-4)


def test_the_table_shows_energy_spin_and_leading_determinants():
    outcome = run("solve", N2)
    assert (outcome.status, outcome.err) == (0, "")
    assert outcome.out.isascii()
    rows = [line.split() for line in outcome.out.splitlines()]
    root = next(row for row in rows if row[:1] == ["0"])
    assert float(root[1]) == pytest.approx(N2_FCI, abs=1e-8)
    assert root[3] == "0.0000"
    assert next(row for row in rows if row[-1:] == ["2222222000"])[1] == "91.74%"


def test_cisd_equals_pyscfs(mean_field):
    report = report_of("solve", N2, "--space", "CISD")
    assert report["energies"][0] == pytest.approx(mean_field.CISD().run().e_tot, abs=1e-7)
    assert report["dimension"] == 610


@pytest.mark.parametrize(
    "choice", [("--frozen", 4, "--active", 5), ("--frozen", "0-2,3", "--active", "4-7, 8")]
)
def test_an_active_space_equals_casci(mean_field, choice):
    expected = mean_field.CASCI(5, 6).run().e_tot
    assert report_of("solve", N2, *choice)["energies"][0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("spin", ["3/2", "1.5"])
def test_spin_selects_states(small, fci, spin):
    ints = gpuci.read_fcidump(small[0])
    energies, vectors = fci.direct_spin1.kernel(ints.h1, ints.eri, 5, (4, 1), nroots=25)
    squares = np.array([fci.spin_square(vector, 5, (4, 1))[0] for vector in vectors])
    report = report_of("solve", small[0], "--spin", spin)
    assert report["energies"][0] == pytest.approx(energies[squares < 4][0] + ints.core, abs=1e-8)
    assert report["spin_square"][0] == pytest.approx(3.75)


def test_irrep_selects_states(mean_field, fci):
    solver = mean_field.CASCI(6, 6)
    solver.fcisolver = fci.direct_spin1_symm.FCI(mean_field.mol).set(wfnsym="B2g", nroots=3)
    report = report_of("solve", N2, "--frozen", 4, "--irrep", 6)  # B2g in Molpro's numbering.
    assert report["energies"][0] == pytest.approx(min(solver.run().e_tot), abs=1e-8)


def test_nelec_overrides_the_file(small):
    ints = gpuci.read_fcidump(small[0])
    expected = np.linalg.eigvalsh(ints.h1)[0] + ints.core
    report = report_of("solve", small[0], "--nelec", "(1, 0)")
    assert report["energies"][0] == pytest.approx(expected, abs=1e-9)


def test_a_list_of_determinants(small, tmp_path):
    path, matrix = small
    dets = random_list(5, (3, 2), 40)
    rows = gpuci.fci_space(5, (3, 2)).index(dets)
    gpuci.write_determinants(tmp_path / "list.npz", dets)
    report = report_of("solve", path, "--dets", tmp_path / "list.npz")
    expected = np.linalg.eigvalsh(matrix[np.ix_(rows, rows)])[0]
    assert report["energies"][0] == pytest.approx(expected, abs=1e-8)

    completed = report_of("solve", path, "--dets", tmp_path / "list.npz", "--spin-complete")
    full = gpuci.fci_space(5, (3, 2))
    wanted = set(zip((dets.alpha | dets.beta).flat, (dets.alpha & dets.beta).flat, strict=True))
    found = zip((full.alpha | full.beta).flat, (full.alpha & full.beta).flat, strict=True)
    assert completed["dimension"] == sum(occupation in wanted for occupation in found)


def test_reader_options_reach_the_reader(small, tmp_path):
    alpha, beta = tmp_path / "alpha.txt", tmp_path / "beta.txt"
    alpha.write_text("11100\n11010\n11100\n11110\n")
    beta.write_text("11000\n10100\n00011\n")
    options = "--dets-format", "sbd", "--bit-order", "left", "--unique", "--drop-invalid"
    outcome = run("solve", small[0], "--dets", alpha, "--beta-dets", beta, *options, "--json")
    rows = gpuci.fci_space(5, (3, 2)).index(gpuci.product_space([7, 11], [3, 5, 24], 5))
    expected = np.linalg.eigvalsh(small[1][np.ix_(rows, rows)])[0]
    assert outcome.report["energies"][0] == pytest.approx(expected, abs=1e-8)
    assert "gpuci: note: dropped 1 of 4" in outcome.err


@pytest.mark.parametrize(("kind", "nelec"), [("unrestricted", (2, 1)), ("spinor", (2, 0))])
def test_json_has_null_for_no_spin_and_pairs_for_complex(tmp_path, kind, nelec):
    path = tmp_path / "FCIDUMP"
    gpuci.write_fcidump(path, random_integrals(4, nelec, kind)[0])
    report = report_of("solve", path, "--leading", 100)
    assert (report["kind"], report["spin_square"]) == (kind, [None])
    coefficients = [det["coefficient"] for det in report["leading_determinants"][0]]
    assert np.shape(coefficients)[1:] == ((2,) if kind == "spinor" else ())
    assert np.linalg.norm(coefficients) == pytest.approx(1)
    assert "nan" not in run("solve", path).out.replace("determinant", "")


def test_many_orbitals_are_listed_by_number(tmp_path):
    h1 = np.diag(np.where(np.isin(np.arange(65), [3, 64]), -1.0, 0.0))
    chain = gpuci.hubbard(65, u=0.0, t=0.0)
    gpuci.write_fcidump(tmp_path / "f", gpuci.Integrals(h1, chain.eri, nelec=(2, 0)))
    assert "a 3,64  b none" in run("solve", tmp_path / "f", "--space", "cis").out


def test_an_unconverged_run_warns_saves_and_can_be_continued(tmp_path):
    saved = tmp_path / "result.npz"
    outcome = run("solve", N2, "--max-iterations", 2, "-o", saved, "--json")
    assert (outcome.status, outcome.report["converged"]) == (3, [False])
    (line,) = outcome.err.splitlines()
    assert line.startswith("gpuci: warning: ")
    assert "--max-iterations" in line
    assert gpuci.load(saved).energies.tolist() == outcome.report["energies"]
    assert "NOT CONVERGED" in run("solve", N2, "--max-iterations", 2).out

    report = report_of("solve", N2, "--guess", saved, "-o", saved, "--tol", "1d-8")
    assert report["energies"][0] == pytest.approx(N2_FCI, abs=1e-9)
    assert report["residuals"][0] <= 1e-8
    again = run("solve", N2, "--guess", saved, "--max-iterations", 2, "--json")
    assert again.report["energies"][0] == pytest.approx(N2_FCI, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "expect"),
    [
        ((), lambda matrix: matrix),
        (("--triangle", "upper"), np.triu),
        (("--threshold", 0.3), lambda m: m * ((abs(m) > 0.3) | np.eye(len(m), dtype=bool))),
    ],
    ids=["whole", "triangle", "threshold"],
)
def test_build_writes_the_matrix_and_its_rows(small, backend, tmp_path, options, expect):
    output = tmp_path / "H.npz"
    report = report_of("build", small[0], "-o", output, "--backend", backend, *options)
    matrix = scipy.sparse.load_npz(output)
    np.testing.assert_allclose(matrix.toarray(), expect(small[1]), atol=1e-12)
    assert report["entries"] == matrix.nnz == np.count_nonzero(expect(small[1]))
    assert output.stat().st_size > report["bytes"]
    rows = gpuci.fci_space(5, (3, 2)).index(gpuci.read_determinants(output))
    assert rows.tolist() == list(range(100))


def test_info_describes_the_file_and_sizes_each_space(tmp_path):
    report = report_of("info", N2)
    assert (report["norb"], report["nelec"], report["dimension"]) == (10, [7, 7], 14400)
    assert report["reference"]["energy"] == pytest.approx(N2_RHF, abs=1e-9)
    assert "restricted" in report["dialect"]
    for name in ("cisd", "cisdt", "fci"):
        built = report_of("build", N2, "--space", name, "-o", tmp_path / name)
        assert report["spaces"][name]["dimension"] == built["dimension"]
        assert report["spaces"][name]["entries"] == pytest.approx(built["entries"], rel=0.15)
    listed = report_of("info", N2, "--dets", tmp_path / "fci")
    assert listed["entries"] == pytest.approx(built["entries"], rel=0.05)
    assert "14,400" in run("info", N2).out


def test_info_sizes_a_space_too_large_to_list(tmp_path):
    gpuci.write_fcidump(tmp_path / "f", gpuci.hubbard(40, u=4.0, nelec=(20, 20)))
    report = report_of("info", tmp_path / "f", "--space", "fci")
    assert report["dimension"] == 137846528820**2
    assert "neither" in run("info", tmp_path / "f", "--space", "fci").out


def test_select_reaches_full_ci(small, backend):
    report = report_of("select", small[0], "--epsilon", "0.1,0", "--roots", 2, "--backend", backend)
    assert report["energies"] == pytest.approx(np.linalg.eigvalsh(small[1])[:2], abs=1e-8)


def test_select_adds_the_epstein_nesbet_sum(small, tmp_path):
    path, matrix = small
    saved = tmp_path / "selected.npz"
    report = report_of("select", path, "--epsilon", 0, "--max-dets", 20, "--pt2", 0, "-o", saved)
    result = gpuci.load(saved)
    rows = gpuci.fci_space(5, (3, 2)).index(result.determinants)
    assert report["dimension"] == len(rows) <= 20
    outside = np.setdiff1d(np.arange(100), rows)
    couplings = matrix[np.ix_(outside, rows)] @ result.vectors[0]
    expected = np.sum(couplings**2 / (result.energies[0] - matrix.diagonal()[outside]))
    assert report["pt2"]["corrections"][0] == pytest.approx(expected, rel=1e-6)

    resumed = report_of("select", path, "--dets", saved, "--epsilon", 1000)
    assert resumed["dimension"] >= len(rows)


def test_select_extrapolates_and_plots(tmp_path):
    plot = tmp_path / "convergence.png"
    report = report_of("select", N2, "--epsilon", 5e-4, "--plot", plot)
    assert [stage["epsilon"] for stage in report["stages"]] == [4e-3, 2e-3, 1e-3, 5e-4]
    assert report["extrapolated"]["energies"][0] == pytest.approx(N2_FCI, abs=5e-5)
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert "extrapolated" in run("select", N2, "--epsilon", 2e-3, "--extrapolate").out


def test_doctor_tests_a_backend(cpu_backend):
    finding = report_of("doctor", "--backend", cpu_backend)["backends"][cpu_backend]
    assert finding["available"] is finding["passed"] is True
    assert finding["checks"]


def test_doctor_reports_a_wrong_kernel(monkeypatch):
    from gpuci.backends.native import NativeBackend

    diagonal = NativeBackend.diagonal
    monkeypatch.setattr(NativeBackend, "diagonal", lambda *given: diagonal(*given) + 1e-6)
    outcome = run("doctor", "--backend", "native")
    assert outcome.status == 1
    assert "native: FAILED" in outcome.out
