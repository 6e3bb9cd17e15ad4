"""Heat-bath CI: Holmes, Tubman and Umrigar, J. Chem. Theory Comput. 12, 3674 (2016)."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..checkpoint import Entry
from ..determinants import Determinants
from ..errors import TooLargeError
from .forecast import require_round_fits, require_run_fits
from .growth import Scored, additions, finished_stage, grown, screen, trimmed_to_cap
from .root_search import first_state, is_pruning_due, prune_roots
from .state import Plan, SelectionState, decode_state, encode_state


def hci_round(state: SelectionState) -> SelectionState:
    """Make one pass of the published loop: screen, add, diagonalise, and test convergence."""
    epsilon = _next_epsilon(state)
    found = screen(state, epsilon)  # Every a with some |⟨a|H|i⟩cᵢ| > ε.
    added, left_out = additions(state, found)  # The best of them that fit under the cap.
    count, is_full = sum(map(len, added)), left_out is not None
    ends_stage = is_full or _is_converged(state, found, epsilon)
    if state.is_searching and (is_full or (ends_stage and state.size + count > state.cap)):
        return prune_roots(state, final=True)  # The cap has no room for spare roots.
    if count or ends_stage:
        require_round_fits(state, added, finishing=ends_stage)
    state = replace(state, threshold=epsilon)
    return finished_stage(state, added, left_out) if ends_stage else grown(state, added)


def advance(state: SelectionState) -> SelectionState:
    """Take the next step: prune the candidate roots, trim to the cap, or make a round."""
    try:
        if is_pruning_due(state):
            return prune_roots(state)
        if state.size > state.cap and not state.is_searching:
            return trimmed_to_cap(state)
        return hci_round(state)
    except TooLargeError as error:
        refusal = error.with_traceback(None)  # This frees the round's arrays.
    require_run_fits(state)  # The need of the whole run is more useful than that of one round.
    raise refusal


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
    if epsilon != state.target or (not epsilon and any(len(x.scores) for x in found)):
        return False
    weight = sum(np.sum(x.scores**2) for x in found)
    return bool(weight <= state.plan.settings.converged_growth * state.size * epsilon**2)


@dataclass(eq=False)
class ResumableSelection:
    """A selection as a `Resumable`. A round that was broken off is made again."""

    plan: Plan
    first: Determinants
    guess: np.ndarray | None
    name: str = "selection"
    version: int = 1

    def start(self) -> SelectionState:
        return SelectionState(self.plan, sectors=(), threshold=math.inf)

    def steps(self, state: SelectionState) -> Generator[SelectionState, None, None]:
        if not (state.sectors or state.finished):
            yield (state := first_state(self.plan, self.first, self.guess))
        while not state.finished:
            before, state = state.sectors, advance(state)
            yield replace(state, has_changed=state.sectors != before)

    def encode(self, state: SelectionState) -> Entry:
        return encode_state(state)

    def decode(self, metadata: dict[str, Any], read: Callable[..., Entry]) -> SelectionState:
        return decode_state(self.plan, read())
