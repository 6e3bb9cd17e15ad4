"""Abelian symmetry, found from the zeros of the integrals rather than from labels."""

from collections.abc import Iterable

import numpy as np

_BLOCK_ENTRIES = 1 << 20


def parity_labels(
    h1: Iterable[np.ndarray],
    tables: Iterable[np.ndarray],
    pair_orbitals: tuple[np.ndarray, np.ndarray],
    tolerance: float,
) -> np.ndarray:
    """A uint64 per orbital, such that their XOR vanishes on every integral above `tolerance`.

    Each bit is one conserved parity. This is Gaussian elimination over GF(2): every orbital
    starts with a parity of its own, and each integral that breaks some removes one.
    """
    components = _components(np.abs(list(h1)).max(axis=0) > tolerance)
    labels = np.uint64(1) << (components % 64).astype(np.uint64)
    labels ^= labels[0]  # The parity of the electron count tells nothing apart.
    p, q = pair_orbitals
    step = max(1, _BLOCK_ENTRIES // len(p))
    for table in tables:
        for start in range(0, len(p), step):
            if not labels.any():
                return labels
            block = table[start : start + step]
            present = np.abs(block) > tolerance if tolerance else block != 0
            while present.any():
                pair_labels = labels[p] ^ labels[q]
                present &= pair_labels[start : start + step, None] != pair_labels
                row, column = np.unravel_index(present.argmax(), present.shape)
                if present[row, column]:
                    broken = int(pair_labels[start + row] ^ pair_labels[column])
                    labels[labels & np.uint64(broken & -broken) != 0] ^= np.uint64(broken)
    return labels


def _components(adjacent: np.ndarray) -> np.ndarray:
    """The connected component of each vertex, numbered from 0."""
    count = len(adjacent)
    adjacent = adjacent | adjacent.T | np.eye(count, dtype=bool)
    lowest = np.arange(count)
    while True:
        reached = np.where(adjacent, lowest, count).min(axis=1)
        if (reached == lowest).all():
            return np.unique(lowest, return_inverse=True)[1]
        lowest = reached[reached]
