"""The textbook cases of docs/theory.md, with expected values written out as formulas."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh
from support.problems import random_integrals
from support.states import random_array

import gpuci


def coulomb_and_exchange(eri):
    return np.einsum("ppqq->pq", eri), np.einsum("pqqp->pq", eri)


def test_two_electrons_give_a_singlet_and_a_triplet(backend):
    ints, raw = random_integrals(2, (1, 1))
    J, K = (part[0, 1] for part in coulomb_and_exchange(raw.eri[0]))
    base = ints.core + np.trace(raw.h1[0])
    open_shell = gpuci.Determinants([0b01, 0b10], [0b10, 0b01], 2)
    matrix = gpuci.matrix_elements(ints, open_shell, open_shell, backend=backend)
    # With α creators first, the singlet is the sum of the two determinants.
    for vector, energy in [([1, 1], base + J + K), ([1, -1], base + J - K)]:
        assert_allclose(matrix @ vector, energy * np.array(vector), atol=1e-13)
    parallel = gpuci.Determinants([0b11], [0], 2)
    assert_allclose(gpuci.matrix_elements(ints, parallel, parallel, backend=backend), base + J - K)
    parts = gpuci.energy_parts(ints, parallel)
    assert_allclose([parts.coulomb, parts.exchange], [[J], [-K]])


@pytest.mark.parametrize("n", [2, 3, 4, 6])
@pytest.mark.parametrize("kind", ["restricted", "complex"])
def test_determinants_that_differ_only_in_spin(backend, n, kind):
    ints, raw = random_integrals(n, (1, 1), kind)
    J, K = coulomb_and_exchange(raw.eri[0])
    pairs = list(itertools.combinations(range(n), 2))
    Q = ints.core + np.trace(raw.h1[0]) + sum(J[pair] for pair in pairs)
    spins = list(itertools.product((0, 1), repeat=n))
    expected = np.zeros((len(spins),) * 2, complex)
    for (i, bra), (j, ket) in itertools.product(enumerate(spins), repeat=2):
        flipped = tuple(p for p in range(n) if bra[p] != ket[p])
        if not flipped:
            expected[i, j] = Q - sum(K[p, q] for p, q in pairs if bra[p] == bra[q])
        elif len(flipped) == 2 and sum(bra) == sum(ket):
            expected[i, j] = -K[flipped]

    # The formulas write the electrons in the order of their orbitals; we write α before β.
    signs = np.array([(-1) ** sum(s[p] > s[q] for p, q in pairs) for s in spins])
    beta = np.array(spins) @ 2 ** np.arange(n)
    dets = gpuci.Determinants((2**n - 1 - beta) | beta << n, 0 * beta, 2 * n)
    found = gpuci.matrix_elements(ints.to_spinors(), dets, dets, backend=backend)
    assert_allclose(found * np.outer(signs, signs), expected, atol=1e-12)

    rows = np.flatnonzero(np.sum(spins, axis=1) == n // 2)
    dets = gpuci.Determinants(2**n - 1 - beta[rows], beta[rows], n)
    found = gpuci.matrix_elements(ints, dets, dets, backend=backend)
    assert_allclose(found * np.outer(*[signs[rows]] * 2), expected[np.ix_(rows, rows)], atol=1e-12)


def test_the_secular_equation_with_overlap(backend):
    """Two electrons in overlapping orbitals a and b, as products a(1)b(2) of either symmetry."""
    _, raw = random_integrals(2, (1, 1))
    h, g, s = raw.h1[0], raw.eri[0], np.array([[1, 0.4], [0.4, 1]])
    matrix = np.kron(h, s) + np.kron(s, h) + g.swapaxes(1, 2).reshape(4, 4)
    ints = gpuci.Integrals.from_ao(h, g, gpuci.lowdin(s), overlap=s)
    space = gpuci.fci_space(2, (1, 1))
    found = np.linalg.eigvalsh(gpuci.matrix_elements(ints, space, space, backend=backend))
    assert_allclose(found, eigh(matrix, np.kron(s, s), eigvals_only=True), atol=1e-12)

    # Heitler and London: (Q ± K) / (1 ± S²).
    a, b = np.linalg.inv(gpuci.lowdin(s)).T
    Q, K = h[0, 0] + h[1, 1] + g[0, 0, 1, 1], 2 * 0.4 * h[0, 1] + g[0, 1, 1, 0]
    for sign in (1, -1):
        vector = np.outer(a, b) + sign * np.outer(b, a)
        energy = gpuci.expectation(ints, space, vector, backend=backend)
        norm = gpuci.overlap(space, vector, space, vector)
        assert energy / norm == pytest.approx((Q + sign * K) / (1 + sign * 0.4**2))


def test_the_fermi_hole(backend):
    """Electrons in a box, on a grid that integrates these sines exactly."""
    x = (np.arange(40) + 0.5) / 40
    phi = np.sqrt(2) * np.sin(np.pi * np.outer(np.arange(1, 6), x))

    def densities(dets, vector):
        dm1, dm2 = gpuci.rdm12(dets, vector, by_spin=True, backend=backend)
        pair = np.einsum("kpqrs,px,qx,ry,sy->kxy", dm2, phi, phi, phi, phi, optimize=True)
        return np.einsum("kpq,px,qx->kx", dm1, phi, phi), pair

    (up, down), pair = densities(gpuci.Determinants([0b111], [0b11], 5), [1.0])
    assert_allclose(pair[0], np.outer(up, up) - (phi[:3].T @ phi[:3]) ** 2, atol=1e-12)
    assert_allclose(pair[1], np.outer(up, down), atol=1e-12)

    # In any state, like spins never meet, and the hole around each holds one electron.
    vector = random_array((100,))
    (up, down), pair = densities(gpuci.fci_space(5, (3, 2)), vector / np.linalg.norm(vector))
    assert_allclose(pair[0].diagonal(), 0, atol=1e-12)
    assert_allclose((pair[0] / up[:, None] - up).mean(axis=1), -1, atol=1e-11)
    assert_allclose((pair[1] / up[:, None] - down).mean(axis=1), 0, atol=1e-11)
