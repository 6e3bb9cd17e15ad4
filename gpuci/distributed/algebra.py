"""The eigensolver's vector algebra, where each rank holds a part of every vector."""

import numpy as np

from ..backends.protocol import Array, RitzPairs, VectorAlgebra
from ..errors import InputError
from ..team import Team

_DRIFT = 1e-6


class SharedAlgebra:
    """A backend's algebra on this rank's part, which may be empty, with sums over all ranks."""

    def __init__(self, team: Team, local: VectorAlgebra) -> None:
        self._team, self._local = team, local

    def overlaps(self, left: Array, right: Array) -> np.ndarray:
        if not left.shape[1]:
            return self._team.sum(np.zeros((len(left), len(right)), left.dtype))
        return self._team.sum(self._local.overlaps(left, right))

    def combine(self, weights: np.ndarray, vectors: Array, out: Array) -> None:
        if out.shape[1]:
            self._local.combine(weights, vectors, out)

    def corrections(self, pairs: RitzPairs, diagonal: Array, out: Array) -> np.ndarray:
        norms = np.zeros(len(out))
        if out.shape[1]:
            norms = self._local.corrections(pairs, diagonal, out)
        everyone = self._team.collect(np.column_stack([norms**2, pairs.weights]))
        # Each rank diagonalises the subspace itself, and another LAPACK may pick other signs.
        if np.abs(everyone[:, :, 1:] - everyone[0, :, 1:]).max(initial=0) > _DRIFT:
            raise InputError(
                "the ranks get different eigenvectors from one small matrix; run them all on one "
                "type of processor, with the same NumPy and the same number of threads"
            )
        return np.sqrt(everyone[:, :, 0].real.sum(axis=0))
