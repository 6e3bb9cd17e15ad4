"""Heat-bath CI: Holmes, Tubman and Umrigar, J. Chem. Theory Comput. 12, 3674 (2016)."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..checkpoint import Entry
from ..determinants import Determinants
from ..errors import InputError, Message, TooLargeError
from .forecast import require_round_fits, require_run_fits
from .growth import Scored, additions, combined, count_of, diagonalise, grown, screen
from .pruning import doubts, is_pruning_due, prune_roots
from .screening import joined
from .starts import followed_start, searched_start
from .state import Plan, SectorStates, SelectionState, decode_state, encode_state
from .trimming import enlarged, has_stalled, refined, size_of


def hci_round(state: SelectionState) -> SelectionState:
    """Make one pass of the published loop: screen, add, diagonalise, and test convergence."""
    epsilon = _next_epsilon(state)
    found = state.plan.comm.fitting(lambda: screen(state, epsilon))  # All a with |⟨a|H|i⟩cᵢ| > ε.
    if isinstance(found, TooLargeError):
        if math.isinf(state.cap):
            raise found
        return _at_cap(state)
    if (added := additions(state, found)) is None:
        return _at_cap(state)
    is_converged = _is_converged(state, found, epsilon)
    if is_converged or any(map(len, added)):
        require_round_fits(state, added, finishing=is_converged)
    state = replace(state, threshold=epsilon)
    return _finished_stage(state, added) if is_converged else grown(state, added)


def advance(state: SelectionState) -> SelectionState:
    """Take the next step: prune the candidate roots, refine a full space, or make a round."""

    def step() -> SelectionState:
        if is_pruning_due(state):
            return prune_roots(state)
        return _at_cap(state) if state.refinements or state.free_slots < 0 else hci_round(state)

    if isinstance(after := state.plan.comm.fitting(step), TooLargeError):
        with state.plan.comm.collective():
            require_run_fits(state)  # The need of the whole run is more useful than a round's.
        raise after
    return after


def _at_cap(state: SelectionState) -> SelectionState:
    """Take a step once the threshold selects more than `max_determinants`."""
    plan, cap = state.plan, state.cap
    if state.is_searching:
        return prune_roots(state, final=True)  # The cap has no room for spare roots.
    if not state.refinements:
        require_round_fits(state, [x.determinants[:0] for x in state.sectors], finishing=True)
    sectors, threshold, change = refined(plan, state.sectors, cap, state.threshold, state.target)
    if (needed := size_of(sectors)) > cap:
        template = (
            "{max_determinants} is too small for the start and the states asked for, which need {}"
        )
        raise InputError(Message(template, needed + plan.cap - cap, max_determinants=plan.cap))
    state = replace(state, sectors=sectors, threshold=threshold, refinements=state.refinements + 1)
    if (
        change > plan.settings.settled_fraction
        and state.refinements < plan.settings.most_refinements
    ):
        return state
    return _finished_stage(state, [sector.determinants[:0] for sector in sectors])


def _finished_stage(state: SelectionState, added: Sequence[Determinants]) -> SelectionState:
    """Diagonalise to the caller's tolerance, and record the result of the stage."""
    plan, epsilon, notes = state.plan, state.target, []
    is_last = bool(state.refinements) or len(state.stages) + 1 == len(plan.schedule)
    results = [
        diagonalise(plan, joined(s.determinants, new), len(s.vectors), s.vectors, is_last=is_last)
        for s, new in zip(state.sectors, added, strict=True)
    ]
    sectors = tuple(
        SectorStates.of(s.label, x) for s, x in zip(state.sectors, results, strict=True)
    )
    if state.refinements:
        epsilon = max(epsilon, state.threshold)
        notes.append(f"max_determinants={plan.cap} stopped the selection at epsilon={epsilon:.2g}")
    stage = combined(plan, results, epsilon)
    notes += [*stage.notes, *(doubts(state, results, state.threshold) if is_last else ())]
    is_cheap = state.size < plan.settings.checked_size[plan.ints.tables.only_hops]
    if is_last and len(state.stages) >= 2 and is_cheap:
        state = replace(state, bounds=_lowered_bounds(state, sectors))
    stage = replace(stage, notes=tuple(notes), _earlier=state.stages, _bounds=state.bounds)
    return replace(state, sectors=sectors, stages=(*state.stages, stage), finished=is_last)


def _lowered_bounds(state: SelectionState, sectors: tuple[SectorStates, ...]) -> tuple[float, ...]:
    """Return variational energies from a larger space, by which `extrapolate` checks its limits.

    In a small space, a few weak couplings to a low state may hold much energy that PT2 overlooks.
    """
    plan, threshold, settings = state.plan, state.target, state.plan.settings
    floor = max(settings.pruning_epsilon * threshold, settings.smallest_epsilon)
    goal = min(settings.checking_growth * size_of(sectors), settings.growth * state.cap)
    # Where each determinant has few neighbours, as on a lattice, this takes many steps.
    while (before := size_of(sectors)) < settings.enough_fraction * goal:
        size = min(settings.growth * before, goal)
        larger = plan.comm.fitting(partial(enlarged, plan, sectors, size, threshold / 2, floor))
        if isinstance(larger, TooLargeError):
            break
        sectors, threshold = larger
        if has_stalled(plan, before, size_of(sectors)):
            break
    energies = np.sort(np.concatenate([sector.energies for sector in sectors]))[: plan.nroots]
    return tuple(np.minimum(energies, state.bounds or np.inf).tolist())


def _next_epsilon(state: SelectionState) -> float:
    """Return the next value of a geometric series that falls to the stage's target."""
    settings, ratio = state.plan.settings, state.plan.settings.epsilon_ratio
    last_step = settings.last_epsilon_ratio * max(state.target, settings.smallest_epsilon)
    slack, last_slack = settings.schedule_slack
    if state.threshold < last_slack * last_step:
        return state.target
    return last_step * ratio ** math.floor(math.log(state.threshold / (slack * last_step), ratio))


def _is_converged(state: SelectionState, found: list[Scored], epsilon: float) -> bool:
    """Whether the target threshold selects next to nothing more; for ε = 0, nothing at all."""
    if epsilon != state.target or (not epsilon and count_of(state.plan, found)):
        return False
    weight = state.plan.comm.sum(sum(np.sum(x.scores**2) for x in found))
    return bool(weight <= state.plan.settings.converged_growth * state.size * epsilon**2)


@dataclass(eq=False)
class ResumableSelection:
    """A selection as a `Resumable`. A round that was broken off is made again, as is the search.

    A caller's start is first followed to the end as if there were no search. The search's states
    are selected only if they differ from those, and are returned only if they are lower.
    """

    plan: Plan
    first: Determinants
    guess: np.ndarray | None
    name: str = "selection"
    version: int = 2

    def start(self) -> SelectionState:
        return SelectionState(self.plan, sectors=(), threshold=math.inf)

    def steps(self, state: SelectionState) -> Generator[SelectionState, None, None]:
        coarsest = self.plan.settings.unsearched_epsilon * self.plan.scale
        searches = self.plan.search and self.plan.schedule[-1] < coarsest
        if not (state.sectors or state.finished):
            if searches and not len(self.plan.kept):
                state = searched_start(self.plan, self.first)
            yield (
                state := state
                if state.sectors
                else followed_start(self.plan, self.first, self.guess)
            )
        while not state.finished:
            before, state = state.sectors, advance(state)
            has_changed = state.sectors != before
            if state.finished and searches and len(self.plan.kept) and not state.plan.search:
                state = self._after_following(state)
            elif state.finished and state.followed:
                both = state.followed, state.stages
                state = replace(
                    state, stages=min(both, key=lambda x: x[-1].energies.sum()), followed=()
                )
            yield replace(state, has_changed=has_changed)

    def _after_following(self, state: SelectionState) -> SelectionState:
        result = state.stages[-1]
        leading = result.determinants[int(np.abs(result.vectors[0]).argmax())]
        found = searched_start(self.plan, leading, state.stages)
        return found if found.sectors else state

    def encode(self, state: SelectionState) -> Entry:
        return encode_state(state)

    def decode(self, metadata: dict[str, Any], read: Callable[..., Entry]) -> SelectionState:
        return decode_state(self.plan, read())
