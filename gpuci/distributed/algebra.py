"""The eigensolver's vector algebra, where each rank holds a part of every vector."""

import numpy as np

from ..backends.protocol import Array, RitzPairs, VectorAlgebra
from ..team import Team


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
        return np.sqrt(self._team.sum(norms**2))
