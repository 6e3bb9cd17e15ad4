"""Expected values that no compiled kernel has a part in."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

import gpuci

_SAMPLED_ROWS = 6


class Error(NamedTuple):
    """The largest absolute error in something, and how large it may be."""

    what: str
    size: float
    tolerance: float


def largest_difference(first: Any, second: Any) -> float:
    """Of two arrays, of which the first may be on a GPU; infinite if their shapes differ."""
    if np.shape(first) != np.shape(second):
        return np.inf
    xp = np if isinstance(first, np.ndarray | float) else __import__("cupy")
    first, second, step = xp.ravel(first), second.ravel(), 1 << 25
    parts = (
        first[i : i + step] - xp.asarray(second[i : i + step]) for i in range(0, len(first), step)
    )
    return float(np.max([0, *(float(abs(part).max()) for part in parts)]))


class SampledRows:
    """A few rows of H from the numpy backend: the first, the last and some between."""

    def __init__(self, ints: gpuci.Integrals, dets: gpuci.Determinants) -> None:
        between = np.random.default_rng(0).integers(len(dets), size=_SAMPLED_ROWS)
        self.rows = np.unique([0, len(dets) - 1, *between])
        reached = gpuci.excitation_space(dets[self.rows], level=2)
        columns = np.unique(dets.index(reached))
        columns = columns[columns >= 0]
        block = gpuci.sparse_elements(ints, dets[self.rows], dets[columns], backend="numpy")
        arrays = block.data, columns[block.indices], block.indptr
        self.matrix = csr_array(arrays, (len(self.rows), len(dets)))

    def of_dense(self, block: Any) -> Error:
        size = largest_difference(block[self.rows], self.matrix.toarray())
        return Error("rows against numpy", size, 1e-10)

    def of_csr(self, matrix: Any) -> Error:
        found = np.zeros(self.matrix.shape)
        for row, target in zip(self.rows, found, strict=True):
            span = slice(int(matrix.indptr[row]), int(matrix.indptr[row + 1]))
            target[on_host(matrix.indices[span])] = on_host(matrix.data[span])
        return Error("rows against numpy", largest_difference(found, self.matrix.toarray()), 1e-10)

    def of_product(self, vector: np.ndarray, product: Any) -> Error:
        size = largest_difference(product[self.rows], self.matrix @ vector)
        return Error("rows against numpy", size, 1e-10)

    def of_state(self, result: gpuci.Result, exact: float | None) -> Iterator[Error]:
        vector, energy = result.vectors[0], result.energies[0]
        residual = largest_difference(self.matrix @ vector, energy * vector[self.rows])
        yield Error("residual in rows from numpy", residual, 1e-5)
        yield Error("norm", abs(vector @ vector - 1), 1e-10)
        if exact is not None:
            yield Error("energy against PySCF", abs(energy - exact), 1e-8)


def on_host(array: Any) -> np.ndarray:
    return array.get() if hasattr(array, "get") else array
