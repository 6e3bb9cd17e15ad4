"""Memory that is used again from product to product, since fresh memory is slow to touch."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np


class Scratch:
    """Each call hands out the same memory, so it ends the use of the arrays before."""

    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)

    def flat(self, size: int, dtype: np.dtype) -> np.ndarray:
        needed = int(size) * dtype.itemsize
        if needed > len(self._bytes):
            self._bytes = np.empty(needed, np.uint8)
        return self._bytes[:needed].view(dtype)

    def bundles(
        self, shapes: Sequence[Sequence[tuple[int, ...]]], dtype: np.dtype
    ) -> list[tuple[np.ndarray, list[np.ndarray]]]:
        """For each list of shapes, a flat array and arrays of those shapes within it."""
        edges = [np.cumsum([0, *map(math.prod, bundle)]).tolist() for bundle in shapes]
        ends = np.cumsum([within[-1] for within in edges])
        flats = np.split(self.flat(ends[-1], dtype), ends[:-1])
        return [
            (flat, [flat[a:b].reshape(s) for (a, b), s in zip(pairwise(at), bundle, strict=True)])
            for flat, at, bundle in zip(flats, edges, shapes, strict=True)
        ]


class Workspace:
    """What the blocks of one space share: room for own rows, and for a panel or messages."""

    def __init__(self) -> None:
        self.rows, self.passing = Scratch(), Scratch()
