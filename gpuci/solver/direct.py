"""Small sectors, by dense diagonalisation."""

from contextlib import suppress

import numpy as np
from scipy.linalg import eigh

from .problem import Eigenpairs, Problem


def direct_states(problem: Problem, count: int, spin: float | None) -> Eigenpairs:
    """The lowest `count` states, or as many as there are; with `spin`, only those of it."""
    coordinates = np.arange(problem.dimension)
    matrix = reduced = problem.matrix(coordinates)
    if spin is not None:
        squares, basis = np.linalg.eigh(problem.spin_matrix(coordinates))
        basis = basis[:, np.abs(squares - spin * (spin + 1)) < 0.5]
        reduced = basis.conj().T @ matrix @ basis
    values, vectors = _lowest_pairs(reduced, count)
    if spin is not None:
        vectors = basis @ vectors
    residuals = np.linalg.norm(matrix @ vectors - values * vectors, axis=0)
    values, vectors, residuals = map(problem.comm.bcast, (values, vectors, residuals))
    rows = np.ascontiguousarray(vectors[problem.share.find(coordinates)[0]].T, problem.dtype)
    return Eigenpairs(values + problem.origin, problem.engine.to_device(rows), residuals)


def _lowest_pairs(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    # Bisection is much faster for a few states, but may fail on a large degenerate level.
    if 8 * count < len(matrix):
        with suppress(np.linalg.LinAlgError):
            values, vectors = eigh(matrix, subset_by_index=(0, count - 1), driver="evx")
            if len(values) == count:
                return values, vectors
    values, vectors = np.linalg.eigh(matrix)
    return values[:count], vectors[:, :count]
