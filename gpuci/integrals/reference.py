"""The search for the determinant of lowest energy."""

import numpy as np

from ..determinants import Determinants, from_bits
from ..runtime import as_instance
from .integrals import Integrals, nelec_of
from .tables import occupied_energy

_RANDOM_STARTS = 12
_PAIRED_MOVES = 256  # Only the best single moves are tried in pairs.
_TIE = 1e-10


def lowest_determinant(ints: Integrals) -> Determinants:
    """Search for the determinant of lowest energy ⟨D|H|D⟩, with the orbitals in any order.

    The search is gpuci's own heuristic. From several fixed starting points, it moves one or two
    electrons at a time until no move lowers the energy. Of determinants with equal energy it keeps
    the first that it finds, and it tries the one that fills the first orbitals first.

    Parameters
    ----------
    ints
        The integrals, which must have `nelec`.

    Returns
    -------
    Determinants
        A list of one determinant.

    Raises
    ------
    InputError
        If `ints` is not `Integrals`, or has no electron count.

    Examples
    --------
    >>> import numpy as np
    >>> from gpuci import Integrals, lowest_determinant
    >>> ints = Integrals(np.diag([0.5, -1.0, 0.0]), np.zeros((3,) * 4), nelec=(2, 1))
    >>> lowest_determinant(ints).to_bitstrings()
    (['110'], ['010'])
    """
    ints = as_instance(ints, Integrals, "ints")
    norb, nelec = ints.norb, nelec_of(ints)
    single, paired = (part.real for part in ints.tables.occupation_energies())
    rng = np.random.default_rng(0)
    rankings = [np.tile(np.arange(norb), 2), single, *rng.random((_RANDOM_STARTS, 2 * norb))]
    best, lowest = np.zeros(2 * norb, bool), np.inf
    for ranking in rankings:
        occupied = np.zeros(2 * norb, bool)
        for offset, count in zip((0, norb), nelec, strict=True):
            occupied[offset + np.argsort(ranking[offset:][:norb], kind="stable")[:count]] = True
        while _descend(occupied, single, paired):
            pass
        energy = occupied_energy(occupied, single, paired)
        if energy < lowest - _TIE * max(1, abs(energy)):
            best, lowest = occupied, energy
    alpha, beta = from_bits(best.reshape(2, norb))
    return Determinants(alpha[None], beta[None], norb)


def _descend(occupied: np.ndarray, single: np.ndarray, paired: np.ndarray) -> bool:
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
