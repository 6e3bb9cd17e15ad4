"""Block Davidson iteration, with restarts that keep the previous step."""

from collections.abc import Callable, Iterator

import numpy as np

from ..backends.protocol import Array, RitzPairs
from .problem import Eigenpairs
from .subspace import Subspace

_EPSILON = np.finfo(float).eps
_ROUNDING = 1000 * _EPSILON  # Of the operator's scale: smaller residuals may be all rounding.
_PATIENCE = 12  # Steps without progress at that level before giving up.

# From all Ritz values, the residual norm that each must reach.
Targets = Callable[[np.ndarray], np.ndarray]


class Davidson:
    """Improves the lowest `count` Ritz pairs of a subspace.

    Attributes
    ----------
    values, residuals
        Of those pairs, as of the last step.
    progress
        From 0 to 1, as the residuals fall from their first values to their targets.
    finished
        Whether `steps` ended because nothing more could be gained.
    """

    def __init__(self, subspace: Subspace, count: int) -> None:
        self._subspace, self._problem = subspace, subspace.problem
        self._count = min(count, subspace.count)
        self._scale = abs(self._problem.origin) + self._problem.spread
        self.residuals, self.finished = np.full(self._count, np.inf), not self._count
        self.progress, self._stale = 0.0, False
        self._previous = np.zeros((0, 0))
        self._diagonalise()

    @property
    def values(self) -> np.ndarray:
        return self._spectrum[: self._count] + self._problem.origin

    def steps(self, targets: Targets, most: int) -> Iterator[None]:
        """Iterate until every residual meets its target, and yield after each step."""
        everything = active = np.arange(self._count)
        best, idle, farthest = np.inf, 0, _EPSILON
        for step in range(1, most + 1):
            # Pairs that have converged rest until the others have, and are then checked again.
            wanted = targets(self._spectrum + self._problem.origin)[: self._count]
            wanted = np.maximum(wanted, _EPSILON * (self._scale or 1.0))
            last = step == most or idle == _PATIENCE
            active = self._correct(everything if last else active, wanted)
            if not len(active) and not last and self._stale:
                active = self._correct(everything, wanted)
            distance = np.log(max(1.0, (self.residuals / wanted).max()))
            farthest = max(farthest, distance)
            self.progress = max(self.progress, 1 - distance / farthest)
            yield
            self.finished = not len(active) or idle == _PATIENCE
            if self.finished or last:
                return
            worst = self.residuals[active].max()
            scale = max(self._scale, np.abs(self._spectrum).max())
            idle = idle + 1 if best <= worst < _ROUNDING * scale else 0
            best = min(best, worst)
            self._previous = self._weights[:, active]
            if not self._subspace.extend(len(active)):
                idle = _PATIENCE
            self._diagonalise()

    def states(self, count: int) -> Eigenpairs:
        """A copy of the lowest pairs."""
        problem, subspace = self._problem, self._subspace
        count = min(count, self._count)
        vectors = problem.engine.xp.empty((count, problem.size), problem.dtype)
        if count:
            basis = subspace.basis[: subspace.count]
            problem.algebra.combine(self._weights[:, :count].T, basis, vectors)
        return Eigenpairs(self.values[:count], vectors, self.residuals[:count].copy())

    def essentials(self) -> Array:
        """Rows to go on from in a new subspace: the pairs, and one more that shows the gap."""
        subspace, problem = self._subspace, self._problem
        weights = self._weights[:, : self._count + 1].T
        vectors = problem.engine.xp.empty((len(weights), problem.size), problem.dtype)
        problem.algebra.combine(weights, subspace.basis[: subspace.count], vectors)
        return vectors

    def keep(self, count: int) -> None:
        """Shrink the subspace to its lowest Ritz vectors. This ends the iteration."""
        self._subspace.restart(self._weights[:, :count])

    def _diagonalise(self) -> None:
        self._spectrum, self._weights = self._problem.comm.eigh(self._subspace.matrix)

    def _correct(self, chosen: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Update the residuals of `chosen`, and return those that are above `wanted`.

        Their corrections are left in the subspace's free rows.
        """
        subspace, algebra = self._subspace, self._problem.algebra
        if subspace.count + len(chosen) > subspace.capacity:
            self._restart(len(chosen))
        values, floors = self._spectrum[chosen], self._floors(chosen)
        weights = np.ascontiguousarray(self._weights[:, chosen].T)
        basis, images = subspace.basis[: subspace.count], subspace.images[: subspace.count]
        rows = subspace.free_rows(len(chosen))
        pairs = RitzPairs(basis, images, weights, values, floors)
        self.residuals[chosen] = algebra.corrections(pairs, self._problem.diagonal, rows)
        self._stale = len(chosen) < self._count
        needed = self.residuals[chosen] > wanted[chosen]
        for place, row in enumerate(np.flatnonzero(needed)):
            if place != row:
                rows[place] = rows[row]
        if needed.any():
            self._apply_model(rows[: needed.sum()], values[needed], floors[needed])
        return chosen[needed]

    def _floors(self, chosen: np.ndarray) -> np.ndarray:
        """The least denominators: the model cannot resolve less than its own error.

        Without them a correction would be mostly the Ritz vector itself, or one determinant.
        """
        model = self._problem.model.values
        errors = np.abs(model[np.minimum(chosen, len(model) - 1)] - self._spectrum[chosen])
        return np.maximum(errors, self._problem.resolution)

    def _apply_model(self, rows: Array, values: np.ndarray, floors: np.ndarray) -> None:
        """Within the model's coordinates, divide by its eigenvalues and not by the diagonal."""
        problem, values, floors = self._problem, values[:, None], floors[:, None]
        model, engine = problem.model, problem.engine
        where = problem.model_places
        inside = np.zeros((len(rows), len(model.values)), problem.dtype)
        inside[:, model.held] = engine.to_host(rows.take(where, axis=1))
        residuals = problem.comm.sum(inside) * np.maximum(abs(model.diagonal - values), floors)
        parts = residuals @ model.vectors.conj() / np.maximum(abs(model.values - values), floors)
        rows[:, where] = engine.to_device(parts @ model.vectors[model.held].T)

    def _restart(self, room: int) -> None:
        subspace = self._subspace
        spare = subspace.capacity - room - self._count
        previous = self._previous[:, :spare]
        kept = min(subspace.count, self._count + (spare - previous.shape[1]) // 4)
        columns, rest = self._weights[:, :kept], self._weights[:, kept:]
        if previous.size and rest.size:
            step = rest[: len(previous)].conj().T @ previous
            columns = np.hstack([columns, self._problem.comm.bcast(rest @ np.linalg.qr(step)[0])])
        subspace.restart(columns)
        self._previous = np.zeros((0, 0))
        self._diagonalise()
