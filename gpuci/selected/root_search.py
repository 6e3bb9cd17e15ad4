"""The search for the lowest states, in which many cheap starts compete as they grow.

Selection only improves the state that it starts from: it never leaves a symmetry sector, and seldom
changes the spin, the configuration or the sharing of electrons between distant orbitals. So:

1. Mean-field solutions are found in waves, from random determinants and from changes to the
   best solutions so far. The leading determinant of each starts a small selected CI of its own.
2. These contestants grow threefold in each round. One drops out when its energy with PT2 is safely
   above the wanted roots, or when it has become the same state as a better one.

With spin-free integrals, starts also take higher Sz, where a state of high spin needs far fewer
determinants. The winners are then lowered by S⁻. The method is gpuci's own.

MPI ranks take whole contestants, and so reach the outcome of one process, bit for bit. Rank 0 finds
the mean fields, since a matrix product rounds differently if it has fewer columns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from itertools import chain, islice, zip_longest

import numpy as np

from ..backends.heat_bath import higher_sz
from ..determinants import Determinants, excitation_space, occupations, take
from ..errors import TooLargeError
from ..runtime import Communicator
from .contestants import (
    Contestant,
    Outcome,
    chosen_to_grow,
    entered,
    grown,
    judged,
    losers_by_sector,
)
from .growth import diagonalise, state_count
from .mean_field import FockBuilder, MeanField, lowest_singles, relax
from .screening import partner_counts
from .state import Plan, SectorStates
from .trimming import cut, rediagonalised, trimmed


def search(plan: Plan, first: Determinants, given: Sequence[SectorStates]) -> Outcome:
    """Return the states that may be among the lowest. It begins at `first`; `given` compete too."""
    settings, roots = plan.settings, min(plan.nroots, plan.settings.roots_per_start)
    comm, plan = (
        plan.comm,
        replace(
            plan.alone().on_host(),
            kept=first[:0],
            spin_complete=plan.spin is not None,
            small_workspace=plan.workspace(first) // 2,
        ),
    )
    size = settings.first_size * roots
    limit = int(min(max(plan.cap, settings.least_search_size), settings.most_search_size))
    known = comm.divided(partial(_given_contestant, plan, size), given)
    outcome = _first_round(plan, comm, first, known, size)
    while 2 * size <= limit and sum(map(len, outcome.estimates)) > plan.nroots:
        if all(x.is_exhausted for x in outcome.contestants):
            break
        size = min(round(settings.growth * size), limit)
        most = roots * (settings.search_budget // size)
        most = max(most, settings.least_contestants + plan.nroots) + settings.extra_places
        chosen = chosen_to_grow(plan, outcome.contestants, most)
        left_out = (x[0] for n, x in enumerate(outcome.lower) if n not in chosen)
        dropped = min([outcome.dropped, *left_out])
        growing = [outcome.contestants[n] for n in chosen]
        larger = comm.fitting(partial(comm.divided, partial(grown, plan, size=size), growing))
        if isinstance(larger, TooLargeError):
            break
        outcome = replace(_judged_with_combinations(plan, comm, larger, size), dropped=dropped)
    energies = [x.origin.energy for x in outcome.contestants if x.origin and plan.spin is None]
    return replace(outcome, mean_field=min([np.inf, *energies]) + plan.ints.core)


def _given_contestant(plan: Plan, size: int, states: SectorStates) -> Contestant:
    small = rediagonalised(plan, trimmed(plan, (states,), size)[0], plan.scale)
    return entered(plan, small, None, size)


def _judged_with_combinations(
    plan: Plan, comm: Communicator, contestants: list[Contestant], size: int
) -> Outcome:
    """Judge a round, and give its losers a second chance together.

    Two resonance structures may each lie too high, while their sum is the lowest state.
    """

    def combined(group: list[SectorStates]) -> Contestant:
        dets = reduce(Determinants.union, (x.determinants for x in group))
        guess = np.vstack([cut(x, dets).vectors for x in group])
        result = diagonalise(plan, dets, len(group), guess, plan.scale)
        # A contestant doubles as it enters.
        return _given_contestant(plan, size // 2, SectorStates.of(group[0].label, result).lowest(1))

    outcome = judged(plan, contestants, size)
    if size >= plan.settings.early_size:
        return outcome
    new = comm.fitting(
        partial(comm.divided, combined, losers_by_sector(plan, contestants, outcome))
    )
    if isinstance(new, TooLargeError) or not new:
        return outcome
    return judged(plan, contestants + new, size)


def _first_round(
    plan: Plan, comm: Communicator, start: Determinants, contestants: list[Contestant], size: int
) -> Outcome:
    """Make waves of starts, until the waves bring no new state that may be among the lowest."""
    settings, rng = plan.settings, np.random.default_rng(plan.seed)
    tolerance = settings.mean_field_tolerance * plan.scale
    splitting = 1e-7 * plan.scale * np.unique(plan.parities, return_inverse=True)[1]
    fock = cache(partial(FockBuilder, plan.ints.tables))
    seen: set[bytes] = set()

    def relaxed(starts: list[MeanField]) -> list[MeanField]:
        return comm.from_root(lambda: relax(fock(), settings, tolerance, splitting, starts))

    def singles_of(best: MeanField) -> list[MeanField]:
        count, allowed = settings.lowest_singles, _allowed_nelec(plan)
        return comm.from_root(lambda: lowest_singles(fock(), best, count, allowed))

    def entering(solutions: list[MeanField]) -> list[Contestant]:
        new = [x for x in solutions if _is_new(plan, x.leading_determinant, seen)]
        return [x for x in comm.divided(partial(_contestant_of, plan, size), new) if x]

    parents = lowest = relaxed([first := MeanField.of(occupations(start))])
    contestants += entering([*parents, first])
    idle, outcome, everyone = 0, Outcome([], [], []), list(contestants)
    excited_energy = np.inf
    clear_gap = settings.clear_gap * np.abs(plan.ints.tables.occupation_energies()[1]).mean()
    for wave in range(settings.most_waves + plan.nroots // 4):
        singles = []
        if lowest[0].energy < excited_energy - 10 * tolerance:
            singles, excited_energy = singles_of(lowest[0]), lowest[0].energy
        # Most starts lack a wanted irrep, of which there are up to eight.
        starts = islice(_new_starts(plan, parents, rng), 16 * settings.starts_per_wave)
        fitting = (x for x in chain(singles, starts) if plan.has_irrep(x.leading_determinant)[0])
        solutions = relaxed(list(islice(fitting, settings.starts_per_wave + len(singles))))
        solutions.sort(key=lambda solution: solution.energy)
        new = entering(solutions + _low_excitations(plan, contestants, seen))
        outcome = judged(plan, contestants + new, size) if contestants or new else outcome
        contestants, everyone = outcome.contestants, everyone + new
        # Small spaces rank some states badly, and the mean field others, so both choose parents.
        lowest = sorted(lowest + solutions, key=lambda solution: solution.energy)
        gaps = np.diff([-np.inf, *(x.energy for x in lowest[: settings.starts_per_wave])])
        lowest = [lowest[n] for n in np.flatnonzero(gaps > 10 * tolerance)]
        ranked = zip_longest(lowest, (x.origin for x in contestants))
        parents = [x for pair in ranked for x in pair if x]
        is_short = sum(map(len, outcome.estimates)) < plan.nroots
        idle = 0 if is_short or set(new) & set(contestants) else idle + 1
        is_clear = len(contestants) <= plan.nroots and outcome.gap > clear_gap
        if idle >= (1 if wave == 0 and is_clear else settings.idle_waves):
            break
    # A state of several configurations looks high in so small a space, so near misses go on too.
    return judged(plan, everyone, size, settings.first_margin) if everyone else outcome


def _new_starts(
    plan: Plan, parents: list[MeanField], rng: np.random.Generator
) -> Iterator[MeanField]:
    """Yield changes to the best solutions, and determinants with random occupations, for ever."""
    settings, allowed = plan.settings, _allowed_nelec(plan)
    # Relaxation never refills the levels, so the best solution tries HOMO → LUMO in each spin.
    start = parents[0]
    for spin in (0, 1):
        if 0 < start.nelec[spin] < plan.ints.norb and start.nelec in allowed:
            yield (start := start.excited((spin, spin), 0, 0))
    while True:
        start = parents[_near_zero(rng, len(parents), settings.parent_rank)]
        if rng.random() < settings.random_starts or start.nelec not in allowed:
            nelec = allowed[_near_zero(rng, len(allowed), settings.spin_flips)]
            yield _random_determinant(plan, nelec, rng)
        elif rng.random() < settings.flipping_starts:
            flipped = _flipped(plan, start, rng)
            yield flipped if flipped and flipped.nelec in allowed else _excited(plan, start, rng)
        else:
            yield _excited(plan, start, rng)


def _allowed_nelec(plan: Plan) -> list[tuple[int, int]]:
    """Return the (nα, nβ) that a start may have, by rising |Sz|."""
    nelec = plan.kept.nelec
    counts = list(higher_sz(nelec, plan.ints.norb)) if plan.is_spin_free else [nelec]
    return [x for x in counts if plan.spin is None or abs(x[0] - x[1]) == 2 * plan.spin]


def _near_zero(rng: np.random.Generator, count: int, mean: float) -> int:
    """Draw a number below `count` from a geometric distribution."""
    return int(rng.exponential(mean)) % count


def _random_determinant(plan: Plan, nelec: tuple[int, int], rng: np.random.Generator) -> MeanField:
    """Fill the levels of the average mean field, after adding noise of a random size to them."""
    norb, (single, paired) = plan.ints.norb, plan.ints.tables.occupation_energies()
    levels = (single + paired @ np.repeat(plan.kept.nelec, norb) / norb).real.reshape(2, norb)
    size = levels.std() * np.exp(rng.uniform(*np.log(plan.settings.level_noise)))
    # Half of the starts give both spins the same noise, and so are as closed-shell as can be.
    noise = rng.normal(size=(rng.integers(1, 3), norb)) * (size + 1e-9 * plan.scale)
    return MeanField.of((levels + noise).argsort().argsort() < np.array(nelec)[:, None])


def _excited(plan: Plan, start: MeanField, rng: np.random.Generator) -> MeanField:
    """Move one to three electrons between orbitals near the Fermi level, with any spin flips."""
    norb, allowed, settings = plan.ints.norb, _allowed_nelec(plan), plan.settings
    for _ in range(1 + _near_zero(rng, 3, settings.further_excitations)):
        up, down = nelec = start.nelec
        results = {
            (0, 0): nelec,
            (1, 1): nelec,
            (0, 1): (up - 1, down + 1),
            (1, 0): (up + 1, down - 1),
        }
        moves = [
            (a, b) for (a, b), x in results.items() if x in allowed and nelec[a] and nelec[b] < norb
        ]
        if moves:
            a, b = moves[rng.integers(len(moves))]
            hole = _near_zero(rng, nelec[a], settings.excitation_depth)
            particle = _near_zero(rng, norb - nelec[b], settings.excitation_depth)
            start = start.excited((a, b), hole, particle)
    return start


def _flipped(plan: Plan, solution: MeanField, rng: np.random.Generator) -> MeanField | None:
    """Flip the spins of a group of open shells that are bound by exchange, as on one metal atom."""
    occupied = occupations(solution.leading_determinant).reshape(2, -1)
    shells = np.flatnonzero(occupied[0] ^ occupied[1])
    if len(shells) < 2:
        return None
    exchange = plan.ints.tables.exchange_integrals()[0].real
    shells = shells[np.argsort(-exchange[rng.choice(shells), shells].round(9), kind="stable")]
    # A group that brings the caller's Sz is the likeliest to be useful.
    alphas = solution.nelec[0] + np.cumsum(1 - 2 * occupied[0, shells])
    sizes = np.flatnonzero(alphas[:-1] == plan.kept.nelec[0])
    group = shells[: 1 + (rng.choice(sizes) if len(sizes) else rng.integers(len(shells) - 1))]
    occupied[:, group] = occupied[::-1, group]
    return MeanField.of(occupied)


def _low_excitations(
    plan: Plan, contestants: list[Contestant], seen: set[bytes]
) -> list[MeanField]:
    """Return new single excitations of the best contestants' leading determinants, lowest first.

    They are not relaxed, since a state that owes its place to correlation may be no minimum of the
    mean-field energy.
    """
    count, found = plan.settings.unrelaxed_starts, []
    for states in (x.states for x in contestants[:count]):
        leading = take(states.determinants, np.abs(states.vectors).argmax(axis=1)[:1])
        singles = excitation_space(leading, level=1)
        energies, rows = plan.diagonal(singles), states.determinants.index(singles)
        is_new = plan.has_irrep(singles) & (
            (rows < 0) | (states.sizes[rows] < plan.settings.leading)
        )
        order = np.flatnonzero(is_new)[np.argsort(energies[is_new].round(9), kind="stable")]
        new = (row for row in order if _key(plan, take(singles, row[None])) not in seen)
        shift = states.energies[0] - energies[0]
        found += [(energies[n] + shift, take(singles, n[None])) for n in islice(new, count)]
    lowest = sorted(found, key=lambda pair: round(pair[0], 9))[:count]
    return [MeanField.of(occupations(det)) for _, det in lowest]


def _key(plan: Plan, det: Determinants) -> bytes:
    """Return a key by which a start is known to have been tried."""
    strings = [det.alpha.tobytes(), det.beta.tobytes()]
    return b"".join(sorted(strings) if plan.is_spin_free else strings)  # Spin flip changes nothing.


def _is_new(plan: Plan, det: Determinants, seen: set[bytes]) -> bool:
    """Whether a start has the wanted irrep and is not yet in `seen`, to which it is then added."""
    if (key := _key(plan, det)) in seen or not plan.has_irrep(det)[0]:
        return False
    seen.add(key)
    return True


def _contestant_of(plan: Plan, size: int, solution: MeanField) -> Contestant | None:
    """Return the contestant of a mean-field solution, unless it is unfit."""
    det = solution.leading_determinant
    if plan.spin_complete and partner_counts(det)[0] > plan.settings.most_partners:
        return None
    dets = plan.completed(det)
    if not state_count(plan, dets):
        return None
    label = int(plan.labels(det)[0])
    if len(dets) > 1:
        states = SectorStates.of(label, diagonalise(plan, dets, 1, None, plan.scale))
    else:
        states = SectorStates(label, dets, plan.diagonal(dets), np.ones((1, 1)))
    return entered(plan, states, solution, size)
