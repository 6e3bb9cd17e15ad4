"""The default search returns the true lowest states, however their symmetry is hidden."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.problems import random_arrays
from support.spectra import assert_eigenstates, hamiltonian_of

import gpuci
from gpuci.hamiltonian import sectors
from gpuci.solver import request

pytestmark = pytest.mark.filterwarnings("ignore:.*degenerate level")


def assert_pure(result):
    doubled = np.sqrt(1 + 4 * result.spin_square) - 1
    assert np.allclose(doubled, doubled.round(), 0, 1e-6)


@pytest.fixture
def as_if_large(monkeypatch, iterative):
    """No sector is detected or diagonalised, and probes stop as early as they ever do."""
    monkeypatch.setattr(sectors, "_MOST_LABELS", 1)
    monkeypatch.setattr(request, "_SMALL_SECTOR", 1)


def hidden_blocks(norb, rng, rotate):
    """Fragments that keep their electrons. One has high orbitals that strong hopping lowers."""
    (h1, _), (eri, _, _) = random_arrays(norb, "restricted", rng)
    fragment = rng.integers(0, 3, norb)
    inside, first = np.equal.outer(fragment, fragment), fragment == 0
    h1 = 0.2 * h1 * inside + np.diag(2 * rng.normal(size=3)[fragment] + 4 * first)
    h1 -= rng.uniform(0, 4) * np.outer(first, first) * (1 - np.eye(norb))
    ints = gpuci.Integrals(h1, rng.uniform(0.1, 1) * eri * np.multiply.outer(inside, inside))
    return ints.transform(np.linalg.qr(rng.normal(size=h1.shape))[0]) if rotate else ints


@given(
    seed=st.integers(0, 10**6),
    nelec=st.sampled_from([(2, 2), (3, 2), (1, 4), (5, 5)]),
    nroots=st.integers(1, 5),
    rotate=st.booleans(),
    listed=st.booleans(),
)
def test_hidden_blocks(as_if_large, seed, nelec, nroots, rotate, listed):
    rng = np.random.default_rng(seed)
    dets = gpuci.fci_space(7, nelec)
    dets = dets[rng.permutation(len(dets))] if listed else dets
    hamiltonian = gpuci.Hamiltonian(hidden_blocks(7, rng, rotate), dets)
    result = gpuci.solve(hamiltonian, nroots=nroots)
    assert_eigenstates(result, hamiltonian.to_dense())
    assert_pure(result)


@pytest.mark.parametrize("u", [-6, 0, 2, 30])
@pytest.mark.parametrize("nroots", [1, 2, 5])
def test_degenerate_momenta_are_counted_and_a_cut_is_noted(as_if_large, u, nroots):
    hamiltonian = hamiltonian_of(gpuci.hubbard(7, u=u, periodic=True), (2, 2))
    result, matrix = gpuci.solve(hamiltonian, nroots=nroots), hamiltonian.to_dense()
    assert_eigenstates(result, matrix)
    assert_pure(result)
    gap = np.diff(np.linalg.eigvalsh(matrix))[nroots - 1]
    assert bool(result.notes) == (gap < 1e-9)


@pytest.mark.parametrize("size", [1e-12, 1e-8, 1e-5])
def test_slightly_broken_symmetry(iterative, size):
    rng = np.random.default_rng(4)
    ring = gpuci.hubbard(7, u=3, periodic=True)
    orbitals = np.linalg.eigh(ring.h1)[1] @ np.linalg.qr(np.eye(7) + size * rng.random((7, 7)))[0]
    ints = ring.transform(orbitals)
    noise = size * rng.normal(size=(7, 7))
    hamiltonian = hamiltonian_of(gpuci.Integrals(ints.h1 + noise + noise.T, ints.eri), (3, 2))
    assert_eigenstates(gpuci.solve(hamiltonian, nroots=3), hamiltonian.to_dense())


@pytest.mark.parametrize("part", range(4))
def test_hard_cases(shared, part):
    for case in json.loads((shared / "hard" / "manifest.json").read_text())[part::4]:
        ints, name = gpuci.read_fcidump(shared / "hard" / case["file"]), case["file"]
        hamiltonian, roots = hamiltonian_of(ints, ints.nelec), case["roots"]
        for nroots in {1, min(4, len(roots))}:
            result = gpuci.solve(hamiltonian, nroots=nroots)
            assert result.converged.all(), name
            assert np.allclose(result.energies, roots[:nroots], 0, 1e-8), name
            assert_pure(result)
            is_cut = len(roots) > nroots and roots[nroots] - roots[nroots - 1] < 1e-8
            assert bool(result.notes) == is_cut, name
        for spin, energy in case["lowest_by_spin"].items():
            result = gpuci.solve(hamiltonian, spin=(spin := float(spin)))
            assert result.converged.all(), name
            assert result.energies[0] == pytest.approx(energy, abs=1e-8), name
            assert result.spin_square[0] == pytest.approx(spin * (spin + 1), abs=1e-6), name


@pytest.mark.parametrize("name", ["h2o_fci", "h2o_cisd", "h12_fci", "n2_100k", "n2_product_500"])
def test_reference_energies(shared, name):
    folder = shared / "bench"
    (case,) = (c for c in json.loads((folder / "manifest.json").read_text()) if c["name"] == name)
    ints = gpuci.read_fcidump(folder / case["fcidump"])
    if "determinants" in case:
        dets = gpuci.read_determinants(folder / case["determinants"])
    elif "strings" in case:
        strings = [int(word) for word in (folder / case["strings"]).read_text().split()[:500]]
        dets = gpuci.product_space(strings, strings, ints.norb)
    elif case["space"] == "cisd":
        dets = gpuci.excitation_space(gpuci.lowest_determinant(ints))
    else:
        dets = gpuci.fci_space(ints.norb, ints.nelec)
    result = gpuci.solve(gpuci.Hamiltonian(ints, dets))
    assert result.energies[0] == pytest.approx(case["energy"], abs=1e-8)


def random_spectrum(scale, seed):
    (h1, _), (eri, _, _) = random_arrays(7, "restricted", np.random.default_rng(seed))
    hamiltonian = hamiltonian_of(gpuci.Integrals(scale * h1, 0.2 * scale * eri), (3, 2))
    return hamiltonian, np.linalg.eigvalsh(hamiltonian.to_dense())


@pytest.mark.filterwarnings("ignore::gpuci.ConvergenceWarning")
@pytest.mark.parametrize("scale", [1e-21, 1e-6, 1e6, 1e12])
def test_any_unit_of_energy(scale):
    hamiltonian, exact = random_spectrum(scale, seed=0)
    result = gpuci.solve(hamiltonian, nroots=4)
    assert np.allclose(result.energies, exact[:4], 0, 1e-8 * scale)
    assert not result.notes


def test_integrals_whose_squares_overflow_are_refused():
    with pytest.raises(gpuci.InputError, match="another unit"):
        gpuci.solve(hamiltonian_of(gpuci.hubbard(7, u=1e200), (3, 2)))


@pytest.mark.filterwarnings("ignore::gpuci.ConvergenceWarning")
@pytest.mark.parametrize("seed", [*range(6), 18, 51])
def test_vectors_stay_orthonormal_at_the_level_of_rounding(seed):
    hamiltonian, exact = random_spectrum(1, seed)
    result = gpuci.solve(hamiltonian, nroots=(count := 1 + seed % 3), tol=1e-15)
    assert np.allclose(result.vectors @ result.vectors.T, np.eye(count), 0, 1e-11)
    assert np.allclose(result.energies, exact[:count], 0, 1e-10)
    assert result.residuals.max() < 1e-10


def test_a_cut_level_stays_orthogonal_to_the_lower_ones():
    hamiltonian = hamiltonian_of(gpuci.hubbard(7, u=0, periodic=True), (3, 2))
    result = gpuci.solve(hamiltonian, nroots=6)
    assert_eigenstates(result, hamiltonian.to_dense())
    assert_pure(result)


@pytest.mark.filterwarnings("ignore::gpuci.ConvergenceWarning")
@pytest.mark.parametrize(("u", "t"), [(5, 0.01), (5000, 1)])
def test_exact_states_of_the_model_do_not_capture_a_probe(u, t):
    """Sites 4 and 5 are twins, so a few low determinants of the orbitals span exact states."""
    ends = {0: (1, 3, 4, 5), 1: (2, 3, 4, 5, 7), 2: (3, 4, 5), 7: (3, 4, 5, 6), 6: (3,)}
    graph = gpuci.hubbard(8, u=u, t=t, bonds=[(i, j) for i in ends for j in ends[i]])
    hamiltonian = hamiltonian_of(graph.transform(np.linalg.eigh(graph.h1)[1]), (2, 2))
    exact = np.linalg.eigvalsh(hamiltonian.to_dense())[:2]
    assert np.allclose(gpuci.solve(hamiltonian, nroots=2).energies, exact, 0, 1e-8)
