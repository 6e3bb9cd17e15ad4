"""Where selection begins: the caller's determinants, and low ones of every symmetry.

H never leaves a symmetry sector, and within one a state's own determinants say little about a
state of another spin or angular momentum. So each sector starts with several states of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..backends.heat_bath import Sources
from ..determinants import Determinants
from ..determinants.strings import first_occurrences
from ..errors import InputError
from ..integrals.irreps import IRREP_BITS
from .branches import as_branch, solved, state_count
from .fragments import leading_determinants
from .plan import Plan, State
from .ranking import Ranked, best_within, candidates
from .sources import joined, partner_counts, take
from .walk import low_determinants

_SPARE_STATES, _LEAST_SPARE = 8, 2  # Over all sectors, and in each.
_MOST_PARTNERS = 600
_NEIGHBOURS = 8  # For each low determinant.
_FINEST = 1e-4  # Of the scale of the elements.


@dataclass(frozen=True, eq=False)
class _Seed:
    """A branch before it is solved. The guess is over the first determinants."""

    label: int
    determinants: Determinants
    count: int
    guess: np.ndarray | None
    threshold: float


def first_state(plan: Plan, start: Determinants, guess: np.ndarray | None) -> tuple[Plan, State]:
    """The state before the first round; the plan loses its sectors if they are not searched."""
    wanted = plan.has_irrep(start)
    origin, start = start, plan.completed(take(start, wanted))
    if guess is not None:
        guess = np.pad(guess[:, wanted], ((0, 0), (0, len(start) - wanted.sum())))
    pool = start[:0]
    if plan.search or state_count(plan, start) < plan.nroots:
        pool = low_determinants(plan, origin)
        pool = take(pool, plan.has_irrep(pool))
    firsts = np.unique(plan.labels(pool), return_index=True)[1]
    # If a fine threshold selects nothing, these determinants are eigenstates, but maybe high ones.
    is_fine = plan.schedule[-1] < _FINEST * _scale(plan)
    leaders = origin[:1], *(pool[i] for i in firsts), pool
    if plan.search and (is_fine or any(_selects(plan, x) for x in leaders)):
        pool = pool.union(leading_determinants(plan, pool if len(pool) else origin))
        seeds = _seeds_by_sector(plan, start, guess, pool)
    else:
        plan = replace(plan, parities=plan.parities % (1 << IRREP_BITS))
        seeds = [_lone_seed(plan, start, guess, pool)]
    if (found := sum(seed.count for seed in seeds)) < plan.nroots:
        raise InputError(f"nroots={plan.nroots}, but {found} states have that spin and symmetry")
    seeds = [seed for seed in seeds if seed.count]
    # A sector that ran out of neighbours says nothing about the size of the elements.
    thresholds = [seed.threshold for seed in seeds]
    threshold = max(min(thresholds), max(thresholds) / 10)
    branches = tuple(
        as_branch(
            s.label, solved(plan, s.determinants, s.count, s.guess, threshold, search=plan.search)
        )
        for s in seeds
    )
    return plan, State(branches, threshold)


def _seeds_by_sector(
    plan: Plan, start: Determinants, guess: np.ndarray | None, pool: Determinants
) -> list[_Seed]:
    in_start, in_pool = plan.labels(start), plan.labels(pool)
    labels = np.union1d(in_start, in_pool)
    count, seeds = plan.nroots + max(_LEAST_SPARE, _SPARE_STATES // max(len(labels), 1)), []
    for label in labels:
        rows = in_start == label
        low, threshold = _with_neighbours(plan, _with_partners(plan, take(pool, in_pool == label)))
        dets = take(start, rows).union(low)
        part = None if guess is None else _nonzero(guess[:, rows])
        seeds.append(_Seed(int(label), dets, min(count, state_count(plan, dets)), part, threshold))
    return seeds


def _lone_seed(
    plan: Plan, start: Determinants, guess: np.ndarray | None, pool: Determinants
) -> _Seed:
    """The start, with as few of the pool as give it enough states."""
    dets, size = start, 0
    while state_count(plan, dets) < plan.nroots and size < len(pool):
        size += 1
        dets = plan.completed(start.union(pool[:size]))
    count = min(plan.nroots, state_count(plan, dets))
    return _Seed(plan.irrep, dets, count, None if guess is None else _nonzero(guess), _scale(plan))


def _nonzero(guess: np.ndarray) -> np.ndarray | None:
    rows = np.linalg.norm(guess, axis=1) > 1e-3
    return guess[rows] if rows.any() else None


def _selects(plan: Plan, dets: Determinants) -> bool:
    """Whether any of them, were it the whole state, would select one outside them."""
    if not len(dets):
        return False
    ones = np.ones(len(dets), plan.ints.tables.dtype)
    sources = Sources(dets, ones, np.full(len(dets), plan.schedule[-1]))
    try:
        return len(plan.heat_bath.candidates(dets, sources, plan.workspace(dets))[2]) > 0
    except MemoryError:
        return True


def _with_partners(plan: Plan, pool: Determinants) -> Determinants:
    """With the spin partners of as many of the first as is cheap."""
    if plan.spin_complete or plan.ints.kind == "spinor":
        return plan.completed(pool)
    rows = first_occurrences(np.hstack([pool.alpha & pool.beta, pool.alpha ^ pool.beta]))
    rows = rows[np.cumsum(partner_counts(pool)[rows]) <= _MOST_PARTNERS]
    return pool.union(pool[rows].spin_complete()) if len(rows) else pool


def _with_neighbours(plan: Plan, pool: Determinants) -> tuple[Determinants, float]:
    """With those that mix most with any of them, and the threshold at which those were found.

    Low determinants alone can put states in the wrong order: among local orbitals, exchange
    favours high spin until the ionic determinants are there.
    """
    threshold, wanted = _scale(plan), _NEIGHBOURS * len(pool)
    if not len(pool):
        return pool, threshold
    finest = max(plan.schedule[-1], _FINEST * threshold)
    while True:
        threshold = max(threshold / 3, finest)
        found = candidates(plan, pool, np.ones(len(pool)), threshold)
        if len(found.scores) >= 2 * wanted or threshold == finest:
            break
    if len(found.scores) > wanted:
        low, high = (plan.diagonal(dets) for dets in (pool, found.determinants))
        mixing = found.scores / np.hypot(np.maximum(high - low.min(), 0), found.scores)
        found = Ranked(found.determinants, mixing)
    return joined(pool, *best_within(plan, [found], wanted)[0]), threshold


def _scale(plan: Plan) -> float:
    """About the largest that an element between two determinants can be."""
    tables = plan.ints.tables
    return float(max(np.abs(array).max() for array in (*tables.h1, tables.fields)))
