"""Linear molecules, where one irrep of D2h or C2v holds both Σ and Δ states, or Π and Φ."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations_with_replacement, pairwise

import numpy as np
from pyscf.symm.basis import linearmole_irrep2momentum

from ...determinants import Determinants
from ...determinants.vectors import CIVector
from ...integrals import Integrals
from ...properties.rdm import rdm12
from ...solver import Result
from ...solver.criteria import DEGENERATE
from .symmetry import SymmetryError


class AxialMomentum:
    """Lz², from the rotation of the orbitals that leaves the integrals as they are.

    The labels tell which orbitals are partners only as sets. Their order and signs, which any
    change of orbitals may alter, are found from the integrals.
    """

    def __init__(self, ints: Integrals, orbsym: np.ndarray, backend: str) -> None:
        self._generator, self._backend = _generator(ints, orbsym), backend

    def of(self, state: CIVector) -> int:
        """|Lz| rounded down to an even number, as the tens of an irrep id count it."""
        vector = state.vector / np.linalg.norm(state.vector)
        return _even_part(self.matrix(state.dets, [vector])[0, 0])

    def matrix(self, dets: Determinants, vectors: list[np.ndarray]) -> np.ndarray:
        rotation = self._generator
        matrix = np.zeros((len(vectors),) * 2)
        for i, j in combinations_with_replacement(range(len(vectors)), 2):
            dm1, dm2 = rdm12(dets, vectors[j], bra=vectors[i], backend=self._backend)
            square = np.sum(rotation @ rotation * dm1.T)
            square += np.einsum("pqrs,pq,rs->", dm2, rotation, rotation)
            matrix[i, j] = matrix[j, i] = -square.real
        return matrix


def may_mix(orbsym: np.ndarray) -> bool:
    """Whether any orbital has angular momentum."""
    return bool(_momenta(orbsym).any())


def states_with_momentum(
    solve: Callable[[int], Result], momentum: AxialMomentum, wfnsym: int, counts: range
) -> Result:
    """The lowest states of `wfnsym`, among ever more states of its irrep in D2h or C2v.

    Parameters
    ----------
    solve
        Gives that many of the lowest states.
    momentum
        Tells them apart.
    wfnsym
        PySCF's id.
    counts
        From the number of states that are wanted to the number that there are.
    """
    nroots = count = counts.start
    while True:
        result = solve(count)
        is_last = count >= counts.stop or len(result.energies) < count
        result, squares = _with_pure_momentum(result, momentum)
        wanted = np.array([_even_part(square) == wfnsym // 10 * 2 for square in squares])
        if result.notes and not is_last:  # The last level is cut, so its states may be mixtures.
            wanted &= result.energies < result.energies[-1] - DEGENERATE
        if wanted.sum() >= nroots or (is_last and wanted.any()):
            return _subset(result, np.flatnonzero(wanted)[:nroots])
        if is_last:
            raise SymmetryError(f"the active space has no state with wfnsym={wfnsym}")
        count = min(counts.stop, count + max(nroots - int(wanted.sum()), count // 2))


def _even_part(square: float) -> int:
    return int(np.sqrt(max(square, 0)) + 0.5) // 2 * 2


def _with_pure_momentum(result: Result, momentum: AxialMomentum) -> tuple[Result, np.ndarray]:
    """The states with each degenerate level rotated to eigenvectors of Lz², and their ⟨Lz²⟩."""
    vectors, squares = result.vectors.copy(), np.zeros(len(result.energies))
    gaps = np.diff(result.energies, prepend=-np.inf, append=np.inf)
    for first, end in pairwise(np.flatnonzero(gaps > DEGENERATE)):
        matrix = momentum.matrix(result.determinants, list(vectors[first:end]))
        squares[first:end] = matrix.diagonal()
        # States that are pure already stay as they are, and so keep their pure spin.
        if np.abs(np.triu(matrix, 1)).max() > 1e-4:
            squares[first:end], rotation = np.linalg.eigh(matrix)
            vectors[first:end] = rotation.T @ vectors[first:end]
    return replace(result, vectors=vectors), squares


def _subset(result: Result, roots: np.ndarray) -> Result:
    names = "energies", "vectors", "spin_square", "residuals", "converged"
    return replace(result, **{name: getattr(result, name)[roots] for name in names})


def _momenta(orbsym: np.ndarray) -> np.ndarray:
    """m for orbitals that go as cos mφ, and −m for sin mφ."""
    return np.array([linearmole_irrep2momentum(label) for label in orbsym.tolist()])


def _generator(ints: Integrals, orbsym: np.ndarray) -> np.ndarray:
    """The real antisymmetric matrix of ∂/∂φ."""
    norb, momenta = ints.norb, _momenta(orbsym)
    # The ids of partners differ in their last bit.
    links = (momenta[:, None] > 0) & (orbsym[:, None] ^ 1 == orbsym)
    x, y = np.nonzero(links)
    if (links.sum(0) + links.sum(1) != (orbsym[:, None] == orbsym).sum(1) * (momenta != 0)).any():
        raise SymmetryError(
            "the active space holds only one orbital of a degenerate pair; add its partner, or "
            "build the molecule with symmetry='D2h' or 'C2v'"
        )
    if not len(x):
        return np.zeros((norb, norb))
    basis = np.zeros((len(x), norb, norb))
    basis[np.arange(len(x)), x, y] = 1
    basis -= basis.swapaxes(1, 2).copy()

    def turned(matrix: np.ndarray) -> np.ndarray:
        return basis @ matrix - matrix @ basis

    # A symmetry commutes with h, and with taking the Coulomb field of any density.
    eri, defects = ints.eri.real, [turned(ints.h1.real)]
    for density in np.random.default_rng(0).normal(size=(3, norb, norb)):
        defects.append(turned(np.tensordot(eri, density)) - np.tensordot(turned(density), eri))
    rows = np.hstack([defect.reshape(len(x), -1) for defect in defects])
    block = np.zeros((norb, norb))
    block[x, y] = np.linalg.eigh(rows @ rows.T)[1][:, 0]
    for label in np.unique(orbsym[x]):
        partners = np.ix_(orbsym == label, orbsym == label ^ 1)
        left, _, right = np.linalg.svd(block[partners])
        block[partners] = linearmole_irrep2momentum(label) * left @ right
    return block - block.T
