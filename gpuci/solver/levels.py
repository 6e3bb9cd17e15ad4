"""Degenerate levels, whose states are mixed to have pure spin."""

from itertools import pairwise

import numpy as np

from ..backends.protocol import Array
from .criteria import DEGENERATE
from .problem import Eigenpairs, Problem

_PURE = 1e-3  # The norm of (S² − ⟨S²⟩)c up to which a state counts as pure.
_SPIN_WEIGHT = 1e-3  # Far above DEGENERATE, so that spin decides and energy breaks the ties.


def has_spin(problem: Problem, states: Eigenpairs, spin: float) -> bool:
    """Whether every state has this spin, as far as its convergence lets one tell."""
    for k in range(len(states.values)):
        row = states.vectors[k : k + 1]
        excess = problem.apply_spin(row, -spin * (spin + 1))
        if problem.algebra.overlaps(excess, excess).item().real > _PURE**2:
            return False
    return True


def with_pure_spin(problem: Problem, states: Eigenpairs, unit: float) -> Eigenpairs:
    """The same states, with those of each degenerate level rotated to eigenvectors of S²."""
    gaps = np.diff(states.values, prepend=-np.inf, append=np.inf)
    edges = np.flatnonzero(gaps > DEGENERATE * unit)
    levels = [slice(a, b) for a, b in pairwise(edges) if b - a > 1]
    if not levels or problem.spin_square is None or len(problem.spins) == 1:
        return states
    values, residuals = states.values.copy(), states.residuals.copy()
    for level in levels:
        vectors = states.vectors[level]
        is_closed = _rotate(problem, vectors, (values[level] - values[level.start]) / unit)
        if not is_closed and problem.spin_square.complete and problem.is_spin_free:
            _project(problem, vectors)
            _orthogonalise(problem, states.vectors, level)
        mixed = problem.measured(vectors)
        values[level], residuals[level] = mixed.values, mixed.residuals
    return Eigenpairs(values, states.vectors, residuals)


def _rotate(problem: Problem, vectors: Array, energies: np.ndarray) -> bool:
    """Diagonalise S² among the rows. False if it leads out of their span."""
    algebra, images = problem.algebra, problem.apply_spin(vectors)
    matrix = algebra.overlaps(vectors, images)
    leak = np.trace(algebra.overlaps(images, images)).real - np.sum(np.abs(matrix) ** 2)
    rotation = problem.comm.eigh(np.diag(energies) + _SPIN_WEIGHT * matrix)[1]
    algebra.combine(rotation.T, vectors, vectors)
    return bool(leak < _PURE**2)


def _project(problem: Problem, vectors: Array) -> None:
    """Replace rows that span part of a level by as many orthonormal states of pure spin."""
    algebra, count = problem.algebra, len(vectors)
    pure, taken = problem.engine.xp.empty((2 * count, problem.size), problem.dtype), 0
    for spin in problem.spins:
        parts = vectors.copy()
        problem.project(parts, spin)
        weights, directions = problem.comm.eigh(algebra.overlaps(parts, parts))
        # The weights of all spins add up to `count`, so enough of them pass this mark.
        chosen = np.flatnonzero(weights > 0.5 / (count * len(problem.spins)))[::-1][: count - taken]
        if len(chosen):
            mixing = directions[:, chosen] / weights[chosen] ** 0.5
            algebra.combine(mixing.T, parts, pure[taken : taken + len(chosen)])
            taken += len(chosen)
    vectors[:] = pure[:count]


def _orthogonalise(problem: Problem, vectors: Array, level: slice) -> None:
    """Remove from a level's rows the traces of the other rows that projecting has brought in."""
    weights = -problem.algebra.overlaps(vectors, vectors[level]).T
    weights[:, level] = np.eye(len(weights))
    problem.algebra.combine(weights, vectors, vectors[level])
