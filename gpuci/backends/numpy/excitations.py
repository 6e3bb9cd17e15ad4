"""Levels and phases of all pairs, as products of occupation matrices."""

import numpy as np

from ...determinants import Determinants
from ...determinants.sets import occupations

_TILE = 2048


def excitations(bra: Determinants, ket: Determinants) -> tuple[np.ndarray, np.ndarray]:
    """The phase is (−1) to the summed places, in their own determinants, of replaced orbitals."""
    level = np.empty((len(bra), len(ket)), np.int16)
    phase = np.empty(level.shape, np.int8)
    for row in range(0, len(bra), _TILE):
        in_bra, odd_in_bra = _counted(bra[row : row + _TILE])
        for column in range(0, len(ket), _TILE):
            in_ket, odd_in_ket = _counted(ket[column : column + _TILE])
            tile = np.s_[row : row + _TILE, column : column + _TILE]
            level[tile] = in_bra @ (1 - in_ket).T
            places = odd_in_bra @ (1 - in_ket).T + (1 - in_bra) @ odd_in_ket.T
            phase[tile] = 1 - 2 * (places.astype(np.int32) & 1)
    return level, phase


def _counted(dets: Determinants) -> tuple[np.ndarray, np.ndarray]:
    """Which spin-orbitals are occupied, and which of those stand at an odd place."""
    occupied = occupations(dets)
    odd = occupied & (np.cumsum(occupied, axis=1) % 2 == 0)
    return occupied.astype(np.float32), odd.astype(np.float32)  # Exact for sums below 2²⁴.
