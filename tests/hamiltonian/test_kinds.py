"""Building, multiplying and solving work for every kind of integrals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.oracles import by_operators
from support.problems import KINDS, random_integrals, random_list
from support.states import random_array, random_product, random_rotation

import gpuci

pytestmark = pytest.mark.filterwarnings("ignore:.*degenerate")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("make", [random_list, random_product])
def test_small_spaces_match_the_oracle(backend, kind, make):
    nelec = (3, 0) if kind == "spinor" else (2, 2)
    ints, raw = random_integrals(5, nelec, kind)
    dets = make(5, nelec, 36)
    H, expected = gpuci.Hamiltonian(ints, dets, backend=backend), by_operators(raw, dets, dets)
    vector = random_array((len(dets),), is_complex=True)
    assert_allclose(H.to_csr().toarray(), expected, atol=1e-12)
    assert_allclose(H @ vector, expected @ vector, atol=1e-12)
    assert_allclose(gpuci.solve(H, nroots=2).energies, np.linalg.eigvalsh(expected)[:2], atol=1e-9)


@pytest.fixture(scope="module")
def chain():
    """Six electrons that repel at long range on seven sites, and their lowest states."""
    sites = np.arange(7)
    distance = np.abs(sites[:, None] - sites)
    eri = np.zeros((7,) * 4)
    eri[sites[:, None], sites[:, None], sites, sites] = 2 / (1 + distance)
    h1 = np.diag(0.3 * random_array((7,))) - (distance == 1)
    ints = gpuci.Integrals(h1, eri, core=1.5, nelec=(3, 3)).transform(np.linalg.eigh(h1)[1])
    return ints, gpuci.solve(gpuci.Hamiltonian(ints, gpuci.fci_space(7, (3, 3))), nroots=3)


def near_identity(size, seed, is_complex):
    return np.linalg.qr(np.eye(size) + 0.05 * random_rotation(size, seed, is_complex))[0]


@pytest.mark.parametrize("by_spin", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_iterated_states_and_spins_survive_rotations(cpu_backend, chain, by_spin, is_complex):
    ints, expected = chain
    alpha, beta = (near_identity(7, seed, is_complex) for seed in (1, 2))
    rotated = ints.transform((alpha, beta) if by_spin else alpha)
    H, steps = gpuci.Hamiltonian(rotated, expected.determinants, backend=cpu_backend), []
    result = gpuci.solve(H, nroots=3, callback=steps.append)
    assert len(steps) > 2
    assert_allclose(result.energies, expected.energies, atol=1e-8, rtol=0)
    assert_allclose(result.spin_square, expected.spin_square, atol=1e-6)
    triplet = expected.energies[expected.spin_square.round() == 2][0]
    assert gpuci.solve(H, spin=1).energies[0] == pytest.approx(triplet, abs=1e-8)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_triplet_appears_three_times_in_spinors(chain, is_complex):
    ints, expected = chain
    mixed = ints.to_spinors().transform(near_identity(14, 1, is_complex))
    result = gpuci.solve(gpuci.Hamiltonian(mixed, gpuci.fci_space(14, (6, 0))), nroots=4)
    assert_allclose(expected.spin_square[:2], [0, 2], atol=1e-8)
    assert_allclose(result.energies, expected.energies[[0, 1, 1, 1]], atol=1e-8, rtol=0)
    assert np.isnan(result.spin_square).all()
