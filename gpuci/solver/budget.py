"""How memory is shared between the subspace and the matrix."""

import numpy as np


def estimate_memory(size: int, nroots: int, dtype: np.dtype) -> tuple[int, int]:
    """The least bytes that a matrix-free solve needs, and the most that it uses if it may."""
    vector = size * np.dtype(dtype).itemsize
    return vector * (7 * nroots + 3), vector * (13 * nroots + 16)
