"""Problems for the eigensolver, and the check of its answers against a dense matrix."""

import numpy as np

import gpuci
from support.oracles import apply_operators, spin_orbitals
from support.problems import random_arrays


def molecule_like(norb, seed=0, labels=None, orbsym=None):
    """Rising orbital energies and weaker couplings, which conserve the XOR of `labels`."""
    (h1, _), (eri, _, _) = random_arrays(norb, "restricted", np.random.default_rng(seed))
    h1 = 0.1 * h1 + np.diag(np.linspace(-2, 1, norb))
    if labels is not None:
        pairs = np.bitwise_xor.outer(labels, labels)
        h1, eri = h1 * (pairs == 0), eri * np.equal.outer(pairs, pairs)
    return gpuci.Integrals(h1, 0.2 * eri, core=0.75, orbsym=orbsym)


def hamiltonian_of(ints, nelec, backend="auto"):
    return gpuci.Hamiltonian(ints, gpuci.fci_space(ints.norb, nelec), backend=backend)


def spin_square_matrix(dets):
    """S⁻S⁺ + Sz(Sz + 1), by applying creation and annihilation operators."""
    norb, sz = dets.norb, (dets.nelec[0] - dets.nelec[1]) / 2
    rows = {state: row for row, state in enumerate(spin_orbitals(dets))}
    matrix = sz * (sz + 1) * np.eye(len(dets))
    for state, column in rows.items():
        for p in (orbital - norb for orbital in state if orbital >= norb):
            up, raised = apply_operators(state, [norb + p], [p])
            for q in (orbital for orbital in raised or () if orbital < norb):
                down, lowered = apply_operators(raised, [q], [norb + q])
                if lowered in rows:
                    matrix[rows[lowered], column] += up * down
    return matrix


def assert_eigenstates(result, matrix, tol=1e-5):
    vectors, count = result.vectors, len(result.energies)
    assert result.converged.all()
    assert np.allclose(result.energies, np.linalg.eigvalsh(matrix)[:count], 0, 1e-8)
    assert np.allclose(vectors.conj() @ vectors.T, np.eye(count), 0, 1e-11)
    residuals = np.linalg.norm(matrix @ vectors.T - result.energies * vectors.T, axis=0)
    assert residuals.max() <= tol
    assert np.allclose(residuals, result.residuals, 0, 1e-10)
    largest = vectors.real.max(axis=1)
    assert np.allclose(largest, np.abs(vectors).max(axis=1), 0, 1e-14)
