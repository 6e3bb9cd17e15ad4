"""Small sectors, by dense diagonalisation."""

import numpy as np
from scipy.linalg import eigh

from .problem import Problem, States


def direct_states(problem: Problem, count: int, spin: float | None) -> States:
    """The lowest `count` states, or as many as there are; with `spin`, only those of it."""
    coordinates = np.arange(problem.size)
    matrix = reduced = problem.matrix(coordinates)
    if spin is not None:
        squares, basis = np.linalg.eigh(problem.spin_matrix(coordinates))
        basis = basis[:, np.abs(squares - spin * (spin + 1)) < 0.5]
        reduced = basis.conj().T @ matrix @ basis
    count = min(count, len(reduced))
    values, vectors = np.zeros(0), reduced
    if count:
        # Bisection is much faster for a few states, but can fail on large clusters.
        few = (
            {"subset_by_index": (0, count - 1), "driver": "evx"} if 8 * count < len(reduced) else {}
        )
        values, vectors = eigh(reduced, **(few or {"driver": "evd"}))
        values, vectors = values[:count], vectors[:, :count]
    if spin is not None:
        vectors = basis @ vectors
    residuals = np.linalg.norm(matrix @ vectors - values * vectors, axis=0)
    rows = np.ascontiguousarray(vectors.T, problem.dtype)
    return States(values + problem.origin, problem.engine.to_device(rows), residuals)
