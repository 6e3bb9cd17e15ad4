"""One round of heat-bath selection, as a step from one state of the run to the next."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..determinants import Determinants
from ..errors import InputError
from ..solver import Result
from .branches import (
    Ranked,
    as_branch,
    best_within,
    by_weight,
    candidates,
    combined,
    restricted,
    solved,
)
from .plan import Branch, Plan, State
from .rivals import narrowed
from .sources import joined

# The threshold falls by this factor in each round, so that good coefficients do the selecting.
_DESCENT, _LAST_DESCENT = 4, 2.5
_FINEST_RUNG = 1e-10
_WORTHWHILE = 0.25  # On the way down, less growth than this does not pay for a diagonalisation.
_SETTLED = 0.05  # A threshold is finished when the new terms amount to this share of the space.
_SEARCH_ROOM = 20000  # Determinants that the search may use, whatever the cap.


def advance(plan: Plan, state: State) -> State:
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
    found = [
        candidates(plan, b.determinants, np.abs(b.vectors).max(axis=0), threshold) for b in branches
    ]
    if threshold > target:
        found = [_if_worthwhile(*pair) for pair in zip(branches, found, strict=True)]
    weight = sum(np.sum(ranked.scores**2) for ranked in found)
    settled = threshold == target and weight <= _SETTLED * size * threshold**2
    settled &= threshold > 0 or not any(len(ranked.scores) for ranked in found)
    room = (max(cap, _SEARCH_ROOM) if searching else cap) - size
    added, left_out = _additions(plan, found, room)
    full, grown = left_out is not None, size + sum(map(len, added))

    if searching and (full or (settled and grown > cap)):
        branches = narrowed(plan, branches, state.threshold, final=True)
        return replace(state, branches=branches, decided=True)
    if settled or full:
        return _finish_stage(plan, replace(state, threshold=threshold), added, left_out)
    branches = tuple(
        as_branch(b.label, _grown(plan, b, new, threshold)) if len(new) else b
        for b, new in zip(branches, added, strict=True)
    )
    return replace(state, branches=branches, threshold=threshold)


def _next_threshold(last: float, target: float) -> float:
    """The next rung of a ladder that ends at the target."""
    rung = _LAST_DESCENT * max(target, _FINEST_RUNG)
    if last < 1.2 * rung:
        return target
    return rung * _DESCENT ** math.floor(math.log(last / (1.1 * rung), _DESCENT))


def _size(branches: Sequence[Branch]) -> int:
    return sum(len(branch.determinants) for branch in branches)


def _kept_elsewhere(plan: Plan, branches: Sequence[Branch]) -> int:
    labels = np.array([branch.label for branch in branches], np.uint64)
    return int(np.isin(plan.labels(plan.kept), labels, invert=True).sum())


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
    stages = (*state.stages, replace(stage, earlier=state.stages))
    return replace(
        state,
        branches=tuple(as_branch(b.label, x) for b, x in zip(state.branches, results, strict=True)),
        stages=stages,
        finished=left_out is not None or len(stages) == len(plan.schedule),
    )
