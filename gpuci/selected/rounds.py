"""One round of heat-bath selection, as a step from one state of the run to the next."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..determinants import Determinants
from ..errors import InputError, TooLargeError
from ..solver import Result
from .branches import as_branch, combined, restricted, solved
from .forecast import require_ample_room, require_room
from .plan import FINEST_RUNG, Branch, Plan, State
from .ranking import Ranked, best_within, by_weight, candidates
from .rivals import narrowed
from .sources import joined

# The threshold falls by this factor in each round, so that good coefficients do the selecting.
_DESCENT, _LAST_DESCENT = 4, 2.5
_WORTHWHILE = 0.25  # On the way down, less growth than this does not pay for a diagonalisation.
_SETTLED = 0.05  # A threshold is finished when the new terms amount to this share of the space.
_SEARCH_ROOM = 20000  # Determinants that the search may use, whatever the cap.
_BISECTIONS = 10


def advance(plan: Plan, state: State) -> State:
    """The state after one more round. A refusal gives the need of the whole run, if it can."""
    try:
        return _advance(plan, state)
    except TooLargeError as error:
        refusal = error.with_traceback(None)  # Which lets go of the round's arrays.
    require_ample_room(plan, state)
    raise refusal


def _advance(plan: Plan, state: State) -> State:
    branches = state.branches
    searching = not state.decided and sum(len(b.energies) for b in branches) > plan.nroots
    size, cap = _size(branches), plan.cap - _kept_elsewhere(plan, branches)
    if searching and size >= (1 + _WORTHWHILE) * state.judged_size:
        branches = narrowed(plan, branches, state.threshold, final=False)
        return replace(state, branches=branches, judged_size=_size(branches))
    if size > cap and not searching:
        return replace(state, branches=_cut_to(plan, state, cap))

    target = plan.schedule[len(state.stages)]
    threshold = _next_threshold(state.threshold, target)
    room = (max(cap, _SEARCH_ROOM) if searching else cap) - size
    try:
        found = _found(plan, branches, threshold)
        if threshold > target:
            found = [_if_worthwhile(*pair) for pair in zip(branches, found, strict=True)]
    except TooLargeError:
        if not (found := _enough_to_fill(plan, state, threshold, room)):
            raise
    weight = sum(np.sum(ranked.scores**2) for ranked in found)
    settled = threshold == target and weight <= _SETTLED * size * threshold**2
    settled &= threshold > 0 or not any(len(ranked.scores) for ranked in found)
    added, left_out = _additions(plan, found, room)
    full, grown = left_out is not None, size + sum(map(len, added))

    if searching and (full or (settled and grown > cap)):
        branches = narrowed(plan, branches, state.threshold, final=True)
        return replace(state, branches=branches, decided=True)
    if grown > size or settled or full:
        require_room(plan, state, added, finishing=settled or full)
    if settled or full:
        return _finish_stage(plan, replace(state, threshold=threshold), added, left_out)
    branches = tuple(
        as_branch(b.label, _grown(plan, b, new, threshold)) if len(new) else b
        for b, new in zip(branches, added, strict=True)
    )
    return replace(state, branches=branches, threshold=threshold)


def _next_threshold(last: float, target: float) -> float:
    """The next rung of a ladder that ends at the target."""
    rung = _LAST_DESCENT * max(target, FINEST_RUNG)
    if last < 1.2 * rung:
        return target
    return rung * _DESCENT ** math.floor(math.log(last / (1.1 * rung), _DESCENT))


def _size(branches: Sequence[Branch]) -> int:
    return sum(len(branch.determinants) for branch in branches)


def _kept_elsewhere(plan: Plan, branches: Sequence[Branch]) -> int:
    labels = np.array([branch.label for branch in branches], np.uint64)
    return int(np.isin(plan.labels(plan.kept), labels, invert=True).sum())


def _found(plan: Plan, branches: Sequence[Branch], threshold: float) -> list[Ranked]:
    return [candidates(plan, branch.determinants, branch.sizes, threshold) for branch in branches]


def _enough_to_fill(plan: Plan, state: State, threshold: float, room: float) -> list[Ranked]:
    """Where not all candidates fit in memory: more of the best than there is room for, or []."""
    low, high = threshold, _DESCENT * state.threshold
    for _ in range(_BISECTIONS if math.isfinite(room) else 0):
        middle = math.sqrt(low * high)
        try:
            found = _found(plan, state.branches, middle)
        except TooLargeError:
            low = middle
            continue
        if sum(len(ranked.scores) for ranked in found) > room:
            return found
        high = middle
    return []


def _if_worthwhile(branch: Branch, found: Ranked) -> Ranked:
    enough = len(found.scores) >= _WORTHWHILE * len(branch.determinants)
    return found if enough else found.where(np.arange(0))


def _additions(
    plan: Plan, found: Sequence[Ranked], room: float
) -> tuple[list[Determinants], float | None]:
    """What each branch gains, and the largest term that there was no room for."""
    if sum(len(ranked.scores) for ranked in found) <= room:
        added = [plan.completed(ranked.determinants) for ranked in found]
        if sum(map(len, added)) <= room:
            return added, None
    return best_within(plan, found, room)


def _grown(plan: Plan, branch: Branch, new: Determinants, rough: float | None) -> Result:
    return solved(
        plan, joined(branch.determinants, new), len(branch.vectors), branch.vectors, rough
    )


def _cut_to(plan: Plan, state: State, cap: float) -> tuple[Branch, ...]:
    lists, _ = best_within(plan, [by_weight(plan, branch) for branch in state.branches], cap)
    if (needed := sum(map(len, lists))) > cap:
        raise InputError(
            f"max_determinants={plan.cap} is too small for the start and the states asked for, "
            f"which need {needed + plan.cap - cap}"
        )
    pairs = zip(state.branches, lists, strict=True)
    return tuple(restricted(plan, branch, dets, state.threshold) for branch, dets in pairs)


def _finish_stage(
    plan: Plan, state: State, added: Sequence[Determinants], left_out: float | None
) -> State:
    results = [_grown(plan, b, new, None) for b, new in zip(state.branches, added, strict=True)]
    stage = combined(plan, results, state.threshold if left_out is None else left_out)
    if left_out is not None:
        note = f"max_determinants={plan.cap} stopped the selection at epsilon={left_out:.2g}"
        stage = replace(stage, notes=(note, *stage.notes))
    stages = (*state.stages, replace(stage, _earlier=state.stages))
    return replace(
        state,
        branches=tuple(as_branch(b.label, x) for b, x in zip(state.branches, results, strict=True)),
        stages=stages,
        finished=left_out is not None or len(stages) == len(plan.schedule),
    )
