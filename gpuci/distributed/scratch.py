"""Memory that is used again from product to product, since fresh memory is slow to touch."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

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
        edges = [list(accumulate(map(math.prod, bundle), initial=0)) for bundle in shapes]
        rest, bundles = self.flat(sum(at[-1] for at in edges), dtype), []
        for at, bundle in zip(edges, shapes, strict=True):
            flat, rest = rest[: at[-1]], rest[at[-1] :]
            places = zip(pairwise(at), bundle, strict=True)
            bundles.append((flat, [flat[a:b].reshape(shape) for (a, b), shape in places]))
        return bundles


class Workspace:
    """What the blocks of one space share: room for own rows, and for panels or messages."""

    def __init__(self) -> None:
        self.rows, self.passing = Scratch(), Scratch()
