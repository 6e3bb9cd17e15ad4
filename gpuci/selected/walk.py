"""A search for the determinants of lowest energy in every symmetry sector."""

import numpy as np

from ..determinants import Determinants
from ..determinants.sets import occupations
from ..determinants.strings import from_bits, unique_rows
from ..integrals.reference import lowest_determinant
from ..integrals.tables import occupied_energy
from .plan import Plan

_SECTORS = 32  # The most that are searched besides one for each root.
_STARTS, _STEPS = 16, 12
_MOVES_AT_ONCE = 1 << 18


def low_determinants(plan: Plan, start: Determinants) -> Determinants:
    """The lowest few of each sector, lowest first.

    Single moves, coupled or not, are made from the best so far until they find nothing better.
    """
    norb, width, start = start.norb, 3 * plan.nroots + 12, start[:_STARTS]
    single, paired = (part.real for part in plan.ints.tables.occupation_energies())
    if len(plan.kept) and plan.ints.nelec == start.nelec:
        start = start.union(lowest_determinant(plan.ints))
    occupied = occupations(start)
    visited: set[bytes] = set()
    for _ in range(_STEPS + round(2 * (plan.spin or 0))):
        fresh = [row for row in occupied if row.tobytes() not in visited]
        if not fresh:
            break
        visited.update(row.tobytes() for row in fresh)
        step = max(1, _MOVES_AT_ONCE // norb**2)
        for first in range(0, len(fresh), step):
            moved = _best_moves(plan, np.array(fresh[first : first + step]), single, paired, width)
            occupied = _distinct(plan, np.vstack([occupied, moved]))
            energies = occupied_energy(occupied, single, paired)
            shells = (occupied[:, :norb] ^ occupied[:, norb:]).sum(axis=1)
            occupied = occupied[_best(plan, _labels(plan, occupied), shells, energies, width)]
    alpha, beta = np.hsplit(occupied, 2)
    return Determinants(from_bits(alpha), from_bits(beta), norb)


def _distinct(plan: Plan, occupied: np.ndarray) -> np.ndarray:
    """Without repeats, and without spin partners if those will be added anyway."""
    alpha, beta = np.hsplit(occupied, 2)
    keys = np.hstack([alpha & beta, alpha ^ beta]) if plan.spin_complete else occupied
    return occupied[unique_rows(from_bits(keys))[0]]


def _labels(plan: Plan, occupied: np.ndarray) -> np.ndarray:
    return np.bitwise_xor.reduce(occupied * np.tile(plan.parities, 2), axis=1)


def _best_moves(
    plan: Plan, occupied: np.ndarray, single: np.ndarray, paired: np.ndarray, width: int
) -> np.ndarray:
    """The best determinants that are one move from these, with repeats."""
    norb = occupied.shape[1] // 2
    spin = np.arange(2 * norb) >= norb
    row, hole, particle = np.nonzero(
        occupied[:, :, None] & ~occupied[:, None] & (spin[:, None] == spin)
    )
    field = single + occupied @ paired
    energies = ((single + field) * occupied).sum(axis=1)[row] / 2
    energies += field[row, particle] - field[row, hole] - paired[hole, particle]
    labels = (
        _labels(plan, occupied)[row] ^ plan.parities[hole % norb] ^ plan.parities[particle % norb]
    )
    unpaired = occupied[:, :norb] ^ occupied[:, norb:]
    shells = unpaired.sum(axis=1)[row] + 2
    for orbital in (hole, particle):
        shells -= 2 * unpaired[row, orbital % norb]
    best = _best(plan, labels, shells, energies, 8 * width)
    moved, each = occupied[row[best]], np.arange(len(best))
    moved[each, hole[best]], moved[each, particle[best]] = False, True
    return moved


def _best(
    plan: Plan, labels: np.ndarray, shells: np.ndarray, energies: np.ndarray, width: int
) -> np.ndarray:
    """The first `width` of each low sector: by energy, but with enough open shells for the spin."""
    lacking = np.maximum(round(2 * (plan.spin or 0)) - shells, 0)
    order = np.lexsort((np.round(energies, 9), lacking))
    _, firsts, ids = np.unique(labels[order], return_index=True, return_inverse=True)
    by_sector = np.argsort(ids, kind="stable")
    places = np.empty_like(by_sector)
    places[by_sector] = np.arange(len(ids)) - np.searchsorted(ids[by_sector], ids[by_sector])
    is_low = np.argsort(np.argsort(firsts)) < _SECTORS + plan.nroots
    return order[is_low[ids] & (places < width)]
