"""The search for the lowest roots during selection. These heuristics are gpuci's own.

H never leaves a symmetry sector, and within one a state's own determinants say little about a
state of another spin or angular momentum. So `first_state` starts each sector from its lowest
determinants, with several candidate roots, and `prune_roots` drops those that PT2 shows to be high.
"""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..backends.heat_bath import Sources
from ..determinants import Determinants, fci_space, occupations
from ..determinants.strings import electron_counts, first_occurrences, from_bits, unique_rows
from ..errors import InputError, Message, TooLargeError
from ..integrals import IRREP_BITS, Tables, lowest_determinant
from ..integrals.tables import occupied_energy
from .growth import Scored, best_within, by_weight, candidates, diagonalise, restricted, state_count
from .screening import ONE_SOURCE_WORKSPACE, in_type_of, joined, partner_counts, screened, take
from .state import Plan, SectorStates, SelectionState

_MOVES_AT_ONCE = 1 << 18


@dataclass(frozen=True, eq=False)
class _Start:
    """A sector before it is diagonalised for `count` roots. The guess is over its first rows."""

    label: int
    determinants: Determinants
    count: int
    guess: np.ndarray | None
    threshold: float


def first_state(plan: Plan, start: Determinants, guess: np.ndarray | None) -> SelectionState:
    """Return the state before the first round. Without a search, all sectors count as one."""
    wanted = plan.has_irrep(start)
    origin, start = start, plan.completed(take(start, wanted))
    if guess is not None:
        guess = np.pad(guess[:, wanted], ((0, 0), (0, len(start) - wanted.sum())))
    pool = start[:0]
    if plan.search or state_count(plan, start) < plan.nroots:
        pool = _low_determinants(plan, origin)
        pool = take(pool, plan.has_irrep(pool))
    firsts = np.unique(plan.labels(pool), return_index=True)[1]
    # If a fine threshold selects nothing, these determinants are eigenstates, but maybe high ones.
    is_fine = plan.schedule[-1] < plan.settings.finest_neighbour * _scale(plan)
    leaders = origin[:1], *(pool[i] for i in firsts), pool
    if plan.search and (is_fine or any(_selects(plan, x) for x in leaders)):
        pool = pool.union(_extra_starts(plan, pool if len(pool) else origin))
        starts = _starts_by_sector(plan, start, guess, pool)
    else:
        plan = replace(plan, parities=plan.parities % (1 << IRREP_BITS))
        starts = [_single_start(plan, start, guess, pool)]
    if (found := sum(each.count for each in starts)) < plan.nroots:
        template = "{nroots}, but {} states have that spin and symmetry"
        raise InputError(Message(template, found, nroots=plan.nroots))
    starts = [each for each in starts if each.count]
    # A sector that ran out of neighbours says nothing about the size of the elements.
    thresholds = [each.threshold for each in starts]
    threshold = max(min(thresholds), max(thresholds) / 10)
    solve = partial(diagonalise, plan, for_epsilon=threshold, search=plan.search)
    sectors = tuple(
        SectorStates.of(s.label, solve(s.determinants, s.count, s.guess)) for s in starts
    )
    return SelectionState(plan, sectors, threshold)


def _starts_by_sector(
    plan: Plan, start: Determinants, guess: np.ndarray | None, pool: Determinants
) -> list[_Start]:
    in_start, in_pool = plan.labels(start), plan.labels(pool)
    labels = np.union1d(in_start, in_pool)
    spare = plan.settings.spare_roots // max(len(labels), 1)
    count, starts = plan.nroots + max(spare, plan.settings.least_spare_roots), []
    for label in labels:
        rows = in_start == label
        low, threshold = _with_neighbours(plan, _with_partners(plan, take(pool, in_pool == label)))
        dets = take(start, rows).union(low)
        part = None if guess is None else _nonzero(plan, guess[:, rows])
        starts.append(
            _Start(int(label), dets, min(count, state_count(plan, dets)), part, threshold)
        )
    return starts


def _single_start(
    plan: Plan, start: Determinants, guess: np.ndarray | None, pool: Determinants
) -> _Start:
    """Return the start, with as few determinants of `pool` as give it enough states."""
    dets, size = start, 0
    while state_count(plan, dets) < plan.nroots and size < len(pool):
        size += 1
        dets = plan.completed(start.union(pool[:size]))
    count = min(plan.nroots, state_count(plan, dets))
    return _Start(
        plan.irrep, dets, count, None if guess is None else _nonzero(plan, guess), _scale(plan)
    )


def _nonzero(plan: Plan, guess: np.ndarray) -> np.ndarray | None:
    rows = np.linalg.norm(guess, axis=1) > plan.settings.least_guess_norm
    return guess[rows] if rows.any() else None


def _selects(plan: Plan, dets: Determinants) -> bool:
    """Whether any of `dets`, with a coefficient of 1, would select a new determinant."""
    if not len(dets):
        return False
    ones = np.ones(len(dets), plan.ints.tables.dtype)
    sources = Sources(dets, ones, np.full(len(dets), plan.schedule[-1]))
    try:
        return len(plan.heat_bath.candidates(dets, sources, plan.workspace(dets))[2]) > 0
    except MemoryError:
        return True


def _with_partners(plan: Plan, pool: Determinants) -> Determinants:
    """Add the spin partners of as many of the first determinants as is cheap."""
    if plan.spin_complete or plan.ints.kind == "spinor":
        return plan.completed(pool)
    rows = first_occurrences(np.hstack([pool.alpha & pool.beta, pool.alpha ^ pool.beta]))
    rows = rows[np.cumsum(partner_counts(pool)[rows]) <= plan.settings.most_partners]
    return pool.union(pool[rows].spin_complete()) if len(rows) else pool


def _with_neighbours(plan: Plan, pool: Determinants) -> tuple[Determinants, float]:
    """Add the determinants that mix most with `pool`, and return the threshold that found them.

    Low determinants alone can put states in the wrong order: among local orbitals, exchange
    favours high spin until the ionic determinants are there.
    """
    threshold, wanted = _scale(plan), plan.settings.neighbours * len(pool)
    if not len(pool):
        return pool, threshold
    finest = max(plan.schedule[-1], plan.settings.finest_neighbour * threshold)
    while True:
        threshold = max(threshold / 3, finest)
        found = candidates(plan, pool, np.ones(len(pool)), threshold)
        if len(found.scores) >= 2 * wanted or threshold == finest:
            break
    if len(found.scores) > wanted:
        low, high = (plan.diagonal(dets) for dets in (pool, found.determinants))
        mixing = found.scores / np.hypot(np.maximum(high - low.min(), 0), found.scores)
        found = Scored(found.determinants, mixing)
    return joined(pool, *best_within(plan, [found], wanted)[0]), threshold


def _scale(plan: Plan) -> float:
    """Estimate the largest that an element between two determinants can be."""
    tables = plan.ints.tables
    return float(max(np.abs(array).max() for array in (*tables.h1, tables.fields)))


def _low_determinants(plan: Plan, start: Determinants) -> Determinants:
    """Return the few determinants of lowest energy in each sector, lowest first.

    Single excitations, coupled or not, are applied to the best so far until none is lower.
    """
    norb, width, start = start.norb, 3 * plan.nroots + 12, start[: plan.settings.descent_starts]
    single, paired = (part.real for part in plan.ints.tables.occupation_energies())
    if len(plan.kept) and plan.ints.nelec == start.nelec:
        start = start.union(lowest_determinant(plan.ints))
    occupied = occupations(start)
    visited: set[bytes] = set()
    for _ in range(plan.settings.descent_steps + round(2 * (plan.spin or 0))):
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
    """Drop repeats, and spin partners if those will be added anyway."""
    alpha, beta = np.hsplit(occupied, 2)
    keys = np.hstack([alpha & beta, alpha ^ beta]) if plan.spin_complete else occupied
    return occupied[unique_rows(from_bits(keys))[0]]


def _labels(plan: Plan, occupied: np.ndarray) -> np.ndarray:
    return np.bitwise_xor.reduce(occupied * np.tile(plan.parities, 2), axis=1)


def _best_moves(
    plan: Plan, occupied: np.ndarray, single: np.ndarray, paired: np.ndarray, width: int
) -> np.ndarray:
    """Return the lowest single excitations of these determinants, with repeats."""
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
    """Pick the lowest `width` of each low sector, preferring enough open shells for the spin."""
    lacking = np.maximum(round(2 * (plan.spin or 0)) - shells, 0)
    order = np.lexsort((np.round(energies, 9), lacking))
    _, firsts, ids = np.unique(labels[order], return_index=True, return_inverse=True)
    by_sector = np.argsort(ids, kind="stable")
    places = np.empty_like(by_sector)
    places[by_sector] = np.arange(len(ids)) - np.searchsorted(ids[by_sector], ids[by_sector])
    is_low = np.argsort(np.argsort(firsts)) < plan.settings.most_sectors + plan.nroots
    return order[is_low[ids] & (places < width)]


def _extra_starts(plan: Plan, like: Determinants) -> Determinants:
    """Return the leading determinants of a loosely converged full CI, if that is needed and cheap.

    In local orbitals, low determinants do not show where the electrons gather. Selection cannot
    get there either if the way leads through terms below the threshold, as between weakly coupled
    fragments. Where the full CI is too large, such fragments give a warning.
    """
    couplings = _couplings(plan.ints.tables)
    if not couplings.any():
        return like[:0]
    strongest = couplings.max(axis=1)
    typical, settings = float(np.median(strongest[strongest > 0])), plan.settings
    is_local = _has_local_orbitals(plan, like[:1])
    # Moving a pair across a coupling takes about its third order, which must pass the threshold.
    narrow = is_local * min(settings.strong_coupling, 2 * (plan.schedule[-1] / typical) ** (1 / 3))
    if plan.dimension > settings.full_ci_size:
        _warn_of_groups(couplings > max(narrow, settings.negligible_coupling) * typical)
    elif is_local or _group_count(couplings > settings.weak_coupling * typical) > 1:
        try:
            return _leading_in_full_ci(plan, like)
        except TooLargeError:  # The selection itself may need far less.
            _warn_of_groups(couplings > max(narrow, settings.weak_coupling) * typical)
    return like[:0]


def _leading_in_full_ci(plan: Plan, like: Determinants) -> Determinants:
    dets: Determinants = fci_space(like.norb, like.nelec)
    if plan.irrep or (plan.parities % (1 << IRREP_BITS)).any():
        dets = take(dets, plan.has_irrep(dets))
    if not (count := min(plan.nroots, state_count(plan, dets))):
        return like[:0]
    sizes = np.abs(diagonalise(plan, dets, count, None, plan.settings.full_ci_epsilon).vectors)
    sizes /= sizes.max(axis=1, keepdims=True)
    rows = np.unique(np.argsort(-sizes, kind="stable")[:, : plan.settings.full_ci_starts])
    return take(dets, rows[sizes[:, rows].max(axis=0) > plan.settings.full_ci_leading])


def _couplings(tables: Tables) -> np.ndarray:
    """Return, for each pair of orbitals, the largest integral that moves an electron between."""
    blocks = [tables.mixed] if tables.spin_free else [tables.mixed, tables.mixed.T, *tables.same]
    # The tables are read row by row, since a copy may not fit in memory.
    by_pair = np.max([[np.abs(row).max() for row in block] for block in blocks], axis=0)
    couplings = np.maximum(by_pair[tables.pair], np.abs(tables.h1).max(axis=0))
    np.fill_diagonal(couplings, 0)
    return couplings


def _group_count(are_coupled: np.ndarray) -> int:
    return connected_components(are_coupled, directed=False)[0]


def _has_local_orbitals(plan: Plan, origin: Determinants) -> bool:
    """Whether elements that move one electron far outweigh those that move two."""
    terms = screened(
        origin, np.ones(1, plan.ints.tables.dtype), plan.schedule[-1] / plan.settings.local_ratio
    )
    alpha, beta, squares = plan.heat_bath.candidates(origin, terms, ONE_SOURCE_WORKSPACE)
    moved = electron_counts(alpha & ~origin.alpha) + electron_counts(beta & ~origin.beta)
    single, double = (np.sqrt(squares[moved == level].max(initial=0)) for level in (1, 2))
    return single > max(plan.settings.local_ratio * double, plan.schedule[-1])


def _warn_of_groups(are_coupled: np.ndarray) -> None:
    if (groups := _group_count(are_coupled)) > 1:
        message = (
            f"the orbitals fall into {groups} groups that exchange few electrons or none at this "
            "epsilon, so a lower state with other electron counts in them can be missed; lower "
            "epsilon, or put a determinant of each likely sharing in start"
        )
        warnings.warn(message, UserWarning, stacklevel=8)


def is_pruning_due(state: SelectionState) -> bool:
    growth = 1 + state.plan.settings.least_growth
    return state.is_searching and state.size >= growth * state.judged_size


def prune_roots(state: SelectionState, *, final: bool = False) -> SelectionState:
    """Drop the roots that PT2 puts safely above the lowest; if `final`, all but `nroots`."""
    plan, sectors, threshold = state.plan, state.sectors, state.threshold
    settings = plan.settings
    energies = np.concatenate([sector.energies for sector in sectors])
    corrections = np.concatenate([_corrections(plan, sector, threshold) for sector in sectors])
    gains = np.maximum(-corrections, 0)
    if final:
        alive = np.zeros(len(energies), bool)
        alive[np.argsort(energies - gains, kind="stable")[: plan.nroots]] = True
    else:
        lowest = np.argsort(energies, kind="stable")[: plan.nroots]
        early = max(len(sector.determinants) for sector in sectors) < settings.early_size
        least, most = settings.early_gain_range if early else settings.gain_range
        ceiling = (energies - least * gains)[lowest].max()
        # In a small space, a small correction may only mean that what matters is two rounds away.
        doubt = np.maximum(np.abs(corrections), gains[lowest].mean() if early else 0)
        alive = energies - np.abs(corrections) - (most - 1) * doubt <= ceiling + settings.energy_tie
        alive[lowest] = True
    survivors = []
    for sector in sectors:
        own, alive = np.split(alive, [len(sector.energies)])
        if own.any():
            count = int(own.sum() if final else np.flatnonzero(own)[-1] + 1)
            survivors.append(
                sector if count == len(own) else _lowest(plan, sector, count, threshold)
            )
    pruned = replace(state, sectors=tuple(survivors), decided=final)
    return pruned if final else replace(pruned, judged_size=pruned.size)


def _corrections(plan: Plan, sector: SectorStates, threshold: float) -> list[float]:
    """Return the deterministic PT2 correction of each root. It may be infinite."""
    dets, epsilon = sector.determinants, threshold * plan.settings.pruning_epsilon
    memory, corrections = plan.workspace(dets), []
    for vector, energy in zip(sector.vectors, sector.energies - plan.ints.core, strict=True):
        parts = in_type_of(plan.ints, screened(dets, vector, epsilon))
        sums = (plan.heat_bath.second_order(dets, part, energy, memory, True) for part in parts)
        corrections.append(float(sum(value for steps in sums for _, value in steps)))
    return corrections


def _lowest(plan: Plan, sector: SectorStates, count: int, threshold: float) -> SectorStates:
    """Keep a sector's lowest roots, and drop the determinants that only the others needed."""
    sector = sector.lowest(count)
    dets, sizes = sector.determinants, np.abs(sector.vectors)
    diagonal = plan.diagonal(dets)
    # In an eigenvector, cₐ(E − Hₐₐ) is the sum of the terms that reach a.
    needed = sizes * np.abs(sector.energies[:, None] - diagonal) > threshold
    needed |= sizes > plan.settings.leading * sizes.max(axis=1, keepdims=True)
    rows = needed.any(axis=0) | np.isinf(by_weight(plan, sector).scores)
    return restricted(plan, sector, plan.completed(take(dets, rows)), threshold)
