"""An orthonormal basis that grows and restarts, with the operator's matrix in it."""

import numpy as np

from ..backends.protocol import Array
from .problem import Problem

_DEPENDENT = 1e-13  # A squared norm below this, of vectors that had norm 1, is rounding error.
_ACCURATE = 1e-2  # Above this, one pass leaves the vectors orthonormal to rounding.
_PASSES = 4
_EPSILON = np.finfo(float).eps
_MOST_DRIFT = 1e-12  # From orthogonality.


class Subspace:
    """Rows of `basis` up to `count`, and their products with the operator in `images`.

    Parameters
    ----------
    problem
        The operator.
    storage
        A flat array with room for two `capacity` × size blocks.
    capacity
        The most vectors.
    spin
        Project every new vector on this spin.
    """

    def __init__(self, problem: Problem, storage: Array, capacity: int, spin: float | None) -> None:
        self.problem, self.capacity, self.spin = problem, capacity, spin
        shape = 2, capacity, problem.size
        self.basis, self.images = storage[: 2 * capacity * problem.size].reshape(shape)
        self.matrix = np.zeros((0, 0), problem.dtype)
        self._drift = _EPSILON  # An estimate of the overlaps between the basis vectors.

    @property
    def count(self) -> int:
        return len(self.matrix)

    def free_rows(self, count: int) -> Array:
        """Where the next vectors are written before `extend`."""
        return self.basis[self.count : self.count + count]

    def extend(self, count: int) -> int:
        """Add what is new in the next `count` rows. Returns the number of vectors gained."""
        count = self._orthonormalise(count)
        if count and self.spin is not None:
            # Projecting second keeps cancellation from magnifying traces of other spins.
            self.problem.project(self.free_rows(count), self.spin)
            count = self._orthonormalise(count, rescale=False)
        if not count:
            return 0
        old, new = self.count, self.count + count
        self.problem.multiply(self.basis[old:new], self.images[old:new])
        matrix = np.empty((new, new), self.matrix.dtype)
        matrix[:old, :old] = self.matrix
        matrix[:, old:] = self.problem.algebra.overlaps(self.basis[:new], self.images[old:new])
        matrix[old:, :old] = matrix[:old, old:].conj().T
        self.matrix = (matrix + matrix.conj().T) / 2
        return count

    def restart(self, columns: np.ndarray) -> None:
        """Keep only the combinations that these orthonormal columns give."""
        if columns.shape[1]:
            for rows in (self.basis, self.images):
                self.problem.algebra.combine(
                    columns.T, rows[: self.count], rows[: columns.shape[1]]
                )
        self.matrix = columns.conj().T @ self.matrix @ columns

    def _orthonormalise(self, count: int, *, rescale: bool = True) -> int:
        algebra, old = self.problem.algebra, self.count
        for repeated in range(_PASSES):
            rows = self.basis[: old + count]
            overlaps = algebra.overlaps(rows, rows[old:])
            norms = overlaps[old:].diagonal().real ** 0.5 if rescale else np.ones(count)
            scale = np.divide(1, norms, np.zeros(count), where=norms > 0)
            shadow = overlaps[:old] * scale
            gram = overlaps[old:] * np.outer(scale, scale) - shadow.conj().T @ shadow
            squares, directions = self.problem.comm.eigh(gram)
            kept = squares > _DEPENDENT
            mixing = directions[:, kept] / squares[kept] ** 0.5
            count = mixing.shape[1]
            if count:
                weights = np.vstack([-shadow @ mixing, scale[:, None] * mixing])
                algebra.combine(weights.T, rows, rows[old : old + count])
            if not count:
                return 0
            if (least := squares[kept][0]) > _ACCURATE:
                if repeated:  # What the last pass left shows how far the basis has drifted.
                    self._drift = max(_EPSILON, np.abs(shadow).max(initial=0))
                    return count
                # One pass magnifies the basis's own error, and over many steps that compounds.
                growth = max(1, 1 / least - 1) ** 0.5
                if growth == 1 or growth * self._drift <= _MOST_DRIFT:
                    self._drift *= growth
                    return count
        return 0
