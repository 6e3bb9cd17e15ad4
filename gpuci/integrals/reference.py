"""The search for the determinant of lowest energy."""

import numpy as np

from ..determinants import Determinants
from ..determinants.strings import from_bits
from ..errors import InputError
from ..runtime.checks import as_instance
from .integrals import Integrals
from .tables import occupied_energy

_RANDOM_STARTS = 12
_PAIRED_MOVES = 256  # Only the best single moves are tried in pairs.
_TIE = 1e-10


def lowest_determinant(ints: Integrals) -> Determinants:
    """The determinant of lowest ⟨D|H|D⟩ with `ints.nelec` electrons, as a list of one.

    The orbitals may be in any order. Electrons are moved, singly and in pairs, until no move
    lowers the energy, from several fixed starts. Of equal energies, the first orbitals win.
    """
    ints = as_instance(ints, Integrals, "ints")
    if ints.nelec is None:
        raise InputError("the integrals have no electron count; pass nelec=(n_alpha, n_beta)")
    norb, nelec = ints.norb, ints.nelec
    single, paired = ints.tables.occupation_energies()
    single, paired = single.real, paired.real
    rng = np.random.default_rng(0)
    rankings = [np.tile(np.arange(norb), 2), single, *rng.random((_RANDOM_STARTS, 2 * norb))]
    best, lowest = np.zeros(2 * norb, bool), np.inf
    for ranking in rankings:
        occupied = np.zeros(2 * norb, bool)
        for offset, count in zip((0, norb), nelec, strict=True):
            occupied[offset + np.argsort(ranking[offset:][:norb], kind="stable")[:count]] = True
        while _move_down(occupied, single, paired):
            pass
        energy = occupied_energy(occupied, single, paired)
        if energy < lowest - _TIE * max(1, abs(energy)):
            best, lowest = occupied, energy
    alpha, beta = from_bits(best.reshape(2, norb))
    return Determinants(alpha[None], beta[None], norb)


def _move_down(occupied: np.ndarray, single: np.ndarray, paired: np.ndarray) -> bool:
    """Make the best move of one or two electrons in place; False if none lowers the energy."""
    spin = np.arange(len(occupied)) >= len(occupied) // 2
    holes, particles = np.nonzero(np.outer(occupied, ~occupied) & (spin[:, None] == spin))
    if len(holes) == 0:
        return False
    field = single + paired @ occupied
    change = field[particles] - field[holes] - paired[holes, particles]
    best = np.argsort(change, kind="stable")[:_PAIRED_MOVES]
    holes, particles, change = holes[best], particles[best], change[best]
    shift = paired[particles] - paired[holes]
    both = change[:, None] + change + shift[:, particles] - shift[:, holes]
    both[(holes[:, None] == holes) | (particles[:, None] == particles)] = np.inf
    np.fill_diagonal(both, change)
    moves = list(np.unravel_index(both.argmin(), both.shape))
    if not both.min() < -_TIE * max(1, np.abs(field).max()):
        return False
    occupied[holes[moves]], occupied[particles[moves]] = False, True
    return True
