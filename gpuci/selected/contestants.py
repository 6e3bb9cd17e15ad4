"""The contestants of the search for the lowest states: how they grow, and how they are compared."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.sparse import csr_array

from ..determinants import take, trusted_list, unique_rows
from ..determinants.strings import electron_counts, orbital_masks, row_hashes, to_bits
from .mean_field import MeanField
from .pruning import corrections, energy_range
from .state import Plan, SectorStates
from .trimming import enlarged, has_stalled

_LEADING = 1000  # So many determinants for each state tell it from others.


@dataclass(frozen=True, eq=False)
class Contestant:
    """A few states in a space of their own.

    Attributes
    ----------
    threshold
        The smallest term that its last growth looked at.
    corrections
        The PT2 correction of each state.
    origin
        The mean-field solution that it came from, whose energy bounds that of its lowest state.
    nelec
        The caller's electron counts. The determinants may have a higher Sz.
    is_exhausted
        Whether the search's finest threshold adds next to nothing more.
    drift
        How far each energy with PT2 fell in the last round. In local orbitals it falls for many.
    """

    states: SectorStates
    threshold: float
    corrections: np.ndarray
    origin: MeanField | None
    nelec: tuple[int, int]
    is_exhausted: bool = False
    drift: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def lowered(self) -> SectorStates:
        """The states at the caller's Sz."""
        return _lowered(self.states, self.nelec, lambda size: 2 * size + _LEADING)

    @cached_property
    def leading(self) -> SectorStates:
        """Their largest terms, which are enough for overlaps."""
        return _lowered(self.states, self.nelec, lambda _: _LEADING * len(self.states.vectors))


@dataclass(frozen=True, eq=False)
class Outcome:
    """The contestants that are left.

    Attributes
    ----------
    estimates, lower
        For each, the likely energies of its states that may be wanted, and their lower bounds.
    gap
        The estimated gap between the highest wanted state and the next one.
    dropped
        The lower bound of the states that were dropped only for lack of time.
    mean_field
        The lowest energy of their mean-field solutions, with the core energy.
    """

    contestants: list[Contestant]
    estimates: list[np.ndarray]
    lower: list[np.ndarray]
    gap: float = 0.0
    dropped: float = np.inf
    mean_field: float = np.inf


def entered(plan: Plan, states: SectorStates, origin: MeanField | None, size: int) -> Contestant:
    """Return a new contestant, grown to its first size."""
    states = replace(states, wanted=min(plan.nroots, plan.settings.roots_per_start))
    threshold = plan.settings.first_threshold * plan.scale
    return grown(plan, Contestant(states, threshold, np.zeros(0), origin, plan.kept.nelec), size)


def grown(plan: Plan, old: Contestant, size: int) -> Contestant:
    """Grow a contestant to about `size` determinants, and find its PT2 corrections."""
    if old.is_exhausted:
        return old
    states, threshold, floor = old.states, old.threshold, plan.schedule[-1]
    if len(states.determinants) * floor < plan.settings.size_times_epsilon:
        floor = min(floor, plan.settings.search_epsilon)
    floor = max(floor, plan.settings.smallest_epsilon)
    size = max(size, 2 * len(states.determinants))
    enough = plan.settings.enough_fraction * size
    # Where each determinant has few neighbours, as on a lattice, one step is not enough.
    while (before := len(states.determinants)) < enough:
        (states,), threshold = enlarged(plan, (states,), size, threshold / 2, floor)
        if has_stalled(plan, before, len(states.determinants)):
            break
    is_exhausted = threshold == floor and len(states.determinants) < enough
    pt2 = corrections(plan, states, threshold)
    drift = np.zeros(len(pt2))
    if known := len(old.corrections) * (not is_exhausted):
        earlier = old.states.energies - np.abs(old.corrections)
        drift[:known] = np.maximum(earlier - (states.energies - np.abs(pt2))[:known], 0)
    new = Contestant(states, threshold, pt2, old.origin, old.nelec, is_exhausted, drift)
    _ = new.leading  # One rank lowers the spin, for all.
    return new


def judged(plan: Plan, contestants: list[Contestant], size: int, margin: float = 0) -> Outcome:
    """Keep the distinct states that may be among the lowest, in order of their likely energy.

    With a `margin`, each may fall by that many usual PT2 corrections more, and a low mean-field
    energy keeps a state too.
    """
    settings = plan.settings
    owners = np.repeat(np.arange(len(contestants)), [len(x.corrections) for x in contestants])
    roots = np.concatenate([np.arange(len(x.corrections)) for x in contestants])
    energies = np.concatenate([x.states.energies for x in contestants])
    pt2 = np.concatenate([x.corrections for x in contestants])
    bounds = np.full(len(energies), np.inf)
    bounds[roots == 0] = [x.origin.energy if x.origin else np.inf for x in contestants]
    if plan.spin is not None:  # A mean-field solution is a mixture of spins.
        bounds[:] = np.inf
    bounds += plan.ints.core
    # A determinant of nearly a root's energy inflates its correction, above all in a high root.
    finite = np.where(np.isfinite(pt2), np.abs(pt2), 0)
    usual = np.median(finite[np.argsort(energies, kind="stable")[: len(pt2) // 2 + 1]])
    limit = settings.largest_correction * usual if size < settings.early_size else np.inf
    # But a multiconfigurational state that is still growing may truly gain that much.
    is_growing = np.array([not x.is_exhausted for x in contestants])[owners]
    most = np.maximum(finite * is_growing, 2 * limit)
    lower = energy_range(plan, energies, pt2.clip(-most, most), size, bounds)[0]
    _, estimates, upper = energy_range(plan, energies, pt2.clip(-limit, limit), size, bounds)
    order = np.argsort(np.minimum(energies, bounds), kind="stable")
    gram = overlaps([x.leading for x in contestants])
    distinct = _distinct(gram, order, settings.new_state)
    best = list(islice(distinct, plan.nroots))
    gap = next((estimates[i] for i in distinct), np.inf) - estimates[best].max()
    falls = np.maximum(np.concatenate([x.drift for x in contestants]), energies - bounds)
    # A state with no mean-field energy may be as far above its limit as the best ones are.
    is_unbounded = np.array([not x.origin or np.isinf(x.origin.energy) for x in contestants])
    falls = np.maximum(falls, is_unbounded[owners] * falls[best].mean())
    lower -= settings.drift_factor * falls
    if margin and np.isfinite(bounds.min()):
        # PT2 cannot see spin arrangements that are several exchanges away, so a state may yet
        # gain as much on its mean-field energy as the best one has.
        lower = np.minimum(lower, bounds - (bounds.min() - estimates[best[0]]))
    lower -= margin * usual
    ceiling = upper[best].max() + settings.energy_tie if len(best) == plan.nroots else np.inf
    counts = np.zeros(len(contestants), int)
    for i in _distinct(gram, order[lower[order] <= ceiling], settings.same_state):
        counts[owners[i]] = max(counts[owners[i]], roots[i] + 1)
    left = sorted(np.flatnonzero(counts), key=lambda n: estimates[owners == n][0])
    rows = [np.flatnonzero(owners == n)[: counts[n]] for n in left]
    kept = [contestants[n] for n in left]
    return Outcome(kept, [estimates[x] for x in rows], [lower[x] for x in rows], gap)


def chosen_to_grow(plan: Plan, contestants: list[Contestant], most: int) -> list[int]:
    """Fill half of `most` places by energy, and the rest with other occupations or Sz, if any.

    The contestants come in order of energy, but one that overlaps a better one counts as worse.
    """
    settings, lowest = plan.settings, [x.leading.lowest(1) for x in contestants]
    first = list(_distinct(overlaps(lowest), range(len(lowest)), settings.new_state))
    order = first + [n for n in range(len(lowest)) if n not in first]
    # Small spaces hold many localised forms of one state, which hardly overlap and fill all places.
    filled = np.array([_occupation_numbers(contestants[n].states) for n in order])
    alphas = np.array([contestants[n].states.determinants.nelec[0] for n in order])
    chosen, moved = [], np.full(len(order), np.inf)
    for place in range(min(most, len(order))):
        fitting = np.flatnonzero(moved > settings.moved_electrons)
        if place < max(most / 2, plan.nroots) or not len(fitting):
            fitting = np.flatnonzero(moved >= 0)
        chosen.append(order[n := fitting[0]])
        moved = np.minimum(moved, abs(filled - filled[n]).sum(axis=1) / 2 + abs(alphas - alphas[n]))
        moved[n] = -1  # This marks it as chosen.
    return chosen


def losers_by_sector(
    plan: Plan, contestants: list[Contestant], outcome: Outcome
) -> list[list[SectorStates]]:
    """Group the lowest distinct states that dropped out, where several share a sector."""
    settings, kept = plan.settings, outcome.contestants
    losers = sorted((x for x in contestants if x not in kept), key=lambda x: x.states.energies[0])
    if len(losers) < 2:
        return []
    gram = overlaps([x.leading.lowest(1) for x in kept + losers])
    distinct = (n - len(kept) for n in _distinct(gram, range(len(gram)), settings.same_state))
    groups: dict[tuple[object, int], list[SectorStates]] = {}
    for n in islice((n for n in distinct if n >= 0), settings.combined_losers):
        states = losers[n].states.lowest(1)
        groups.setdefault((states.determinants.nelec, states.label), []).append(states)
    return [group for group in groups.values() if len(group) > 1]


def _occupation_numbers(states: SectorStates) -> np.ndarray:
    """Return the mean number of electrons in each orbital, for the lowest state."""
    dets, weights = states.determinants, np.abs(states.vectors[0]) ** 2
    return weights @ (to_bits(dets.alpha, dets.norb) + 1.0 * to_bits(dets.beta, dets.norb))


def overlaps(spaces: Sequence[SectorStates]) -> np.ndarray:
    """Return the overlaps between all the vectors of these spaces, once they are normalised."""
    strings = np.vstack([np.hstack([x.determinants.alpha, x.determinants.beta]) for x in spaces])
    # A collision of 64-bit hashes would only add one stray product to an overlap.
    columns = np.unique(row_hashes(strings), return_inverse=True)[1]
    parts = np.split(columns, np.cumsum([len(x.determinants) for x in spaces])[:-1])
    rows = [(part, vector) for part, x in zip(parts, spaces, strict=True) for vector in x.vectors]
    values = np.concatenate([vector / np.linalg.norm(vector) for _, vector in rows])
    start = np.cumsum([0, *(len(part) for part, _ in rows)])
    matrix = csr_array((values, np.concatenate([part for part, _ in rows]), start))
    return (matrix.conj() @ matrix.T).toarray()


def _distinct(gram: np.ndarray, order: Iterable[int], limit: float) -> Iterator[int]:
    """Yield each state whose weight in the span of those before it is at most `limit`."""
    rest = gram.copy()  # These are the overlaps outside that span, as in a Cholesky decomposition.
    for i in order:
        if rest[i, i].real >= 1 - limit:
            yield i
            rest -= np.outer(rest[:, i], rest[i] / rest[i, i])


def _lowered(
    states: SectorStates, nelec: tuple[int, int], most: Callable[[int], int]
) -> SectorStates:
    """Bring the states to `nelec`. Each step from n determinants keeps the `most(n)` largest."""
    while (dets := states.determinants).nelec != nelec:
        states = _lowered_once(_largest(states, most(len(dets))), nelec)
        states = _largest(states, most(len(dets)))
    return states


def _largest(states: SectorStates, count: int) -> SectorStates:
    if len(states.determinants) <= count:
        return states
    rows = np.argsort(-states.sizes, kind="stable")[:count]
    dets = take(states.determinants, rows)
    return replace(states, determinants=dets, vectors=states.vectors[:, rows])


def _lowered_once(states: SectorStates, nelec: tuple[int, int]) -> SectorStates:
    """Apply S⁻, or S⁺ if β is the majority."""
    dets = states.determinants
    step = 1 if dets.nelec[0] > nelec[0] else -1
    major, minor = (dets.alpha, dets.beta)[::step]
    masks = orbital_masks(dets.norb)
    row, orbital = np.nonzero(to_bits(major & ~minor, dets.norb))
    below = np.bitwise_or.accumulate(masks) ^ masks
    signs = 1.0 - 2 * (electron_counts((major ^ minor)[row] & below[orbital]) & 1)
    strings = [side[row] ^ masks[orbital] for side in (dets.alpha, dets.beta)]
    first, column = unique_rows(np.hstack(strings))
    vectors = states.vectors @ csr_array((signs, (row, column)), (len(dets), len(first)))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    counts = dets.nelec[0] - step, dets.nelec[1] + step
    lowered = trusted_list(strings[0][first], strings[1][first], dets.norb, counts)
    return replace(states, determinants=lowered, vectors=vectors)
