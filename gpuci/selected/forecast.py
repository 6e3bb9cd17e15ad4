"""The memory that a selection will need in the end, foreseen from its early rounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..determinants import Determinants
from ..determinants.strings import electron_counts
from ..runtime.memory import available_memory, cap_needed, require_memory, require_under_cap
from ..solver.budget import Shape, capacities
from .census import sample_additions
from .plan import FINEST_RUNG, Branch, Plan, State
from .room import screening_bytes

_PILOT_BYTES = 20_000_000  # Rounds this small fit in the reserve that every limit keeps.
_SURELY = 0.75  # The share of the forecast that a run needs in any case.
_MARGIN, _FIXED_MARGIN = 1.3, 20_000_000  # For the errors of the sample and of the bytes.
_DOMINANT = 0.35  # A state with so large a coefficient settles in two rounds at any threshold.
_CREEPING_ROUNDS, _FASTEST_CREEP = 9, 0.35  # Fitted to Hubbard chains.


@dataclass(frozen=True)
class _Load:
    """What the memory of a branch depends on.

    Attributes
    ----------
    exchanges
        The mean number of entries in a row of S², if the solves need that matrix.
    """

    size: float
    states: int
    exchanges: float


def require_room(plan: Plan, state: State, added: Sequence[Determinants], finishing: bool) -> None:
    """Raise TooLargeError if the solves of this round, or those of the last, are sure not to fit.

    The first rounds go ahead whatever the limit, since they are what the forecast is made from.
    """
    next_loads = [
        _load(plan, branch, new, np.ones(len(new)))
        for branch, new in zip(state.branches, added, strict=True)
    ]
    needed = _bytes(plan, next_loads)
    if needed < _PILOT_BYTES and not finishing:
        return
    # No space has been seen to grow as fast as this.
    most = _bytes(plan, _scaled(plan, next_loads, 2 * _distance(plan, state) ** 1.5))
    if most <= available_memory():
        return
    _require(plan, next_loads, _SURELY * needed)
    loads = _scaled(plan, _final_loads(plan, _lowest_states(plan, state.branches)), 1)
    _require(plan, loads, _SURELY * _bytes(plan, loads))


def require_ample_room(plan: Plan, state: State) -> None:
    """Raise TooLargeError unless the whole run fits, with room for the forecast's errors."""
    loads = _scaled(plan, _final_loads(plan, state.branches), _unseen(plan, state))
    _require(plan, loads, _MARGIN * _bytes(plan, loads) + _FIXED_MARGIN)


def _require(plan: Plan, loads: Sequence[_Load], nbytes: float) -> None:
    """`nbytes` counts from the start of the selection."""
    size = round(sum(load.size for load in loads))
    rounded = round(size, 2 - len(str(size)))
    what = f"a selection of up to about {rounded:,} determinants"
    remedy = "raise epsilon or set max_determinants"
    more = max(0, nbytes - (cap_needed(0) - plan.baseline))
    require_memory(more, what, remedy)
    require_under_cap(more, what, remedy)


def _unseen(plan: Plan, state: State) -> float:
    """A factor for the determinants that only those not yet in the space will bring in."""
    factor = max(1, _distance(plan, state) / 20) ** 0.35
    if max(branch.sizes.max() for branch in state.branches) > _DOMINANT:
        return factor
    # Among local orbitals a space creeps on for many rounds, by a share that falls slowly.
    more = sum(_additions(plan, b, state.threshold)[1].sum() for b in state.branches)
    growth = more / sum(len(branch.determinants) for branch in state.branches)
    return factor * math.exp(_CREEPING_ROUNDS * min(growth, _FASTEST_CREEP))


def _distance(plan: Plan, state: State) -> float:
    """The factor by which the threshold has yet to fall."""
    return max(1, state.threshold / max(plan.schedule[-1], FINEST_RUNG))


def _lowest_states(plan: Plan, branches: Sequence[Branch]) -> list[Branch]:
    """Without the rivals, which may yet be dropped."""
    owners = np.repeat(np.arange(len(branches)), [len(b.energies) for b in branches])
    lowest = np.argsort(np.concatenate([b.energies for b in branches]))[: plan.nroots]
    return [
        branches[i].lowest(count) for i, count in enumerate(np.bincount(owners[lowest])) if count
    ]


def _additions(plan: Plan, branch: Branch, threshold: float) -> tuple[Determinants, np.ndarray]:
    return sample_additions(plan, branch.determinants, branch.sizes, threshold)


def _final_loads(plan: Plan, branches: Sequence[Branch]) -> list[_Load]:
    return [_load(plan, b, *_additions(plan, b, plan.schedule[-1])) for b in branches]


def _load(plan: Plan, branch: Branch, new: Determinants, weights: np.ndarray) -> _Load:
    """That of the branch with `weights` more determinants like each of `new`."""
    size, exchanges = len(branch.determinants) + weights.sum(), 0.0
    if plan.spin is not None:
        exchanges = _exchanges(branch.determinants).sum() + weights @ _exchanges(new)
    return _Load(size, len(branch.energies), exchanges / size)


def _exchanges(dets: Determinants) -> np.ndarray:
    """The entries that each has in the matrix of S²."""
    up, down = (electron_counts(x & (dets.alpha ^ dets.beta)) for x in (dets.alpha, dets.beta))
    return down * (up + 1.0)


def _scaled(plan: Plan, loads: Sequence[_Load], factor: float) -> list[_Load]:
    """Grown by `factor`, as far as the full space and the cap on determinants allow."""
    sizes = [min(factor * load.size, plan.dimension) for load in loads]
    share = min(1, min(plan.cap, plan.dimension) / sum(sizes))
    return [replace(load, size=share * size) for load, size in zip(loads, sizes, strict=True)]


def _bytes(plan: Plan, loads: Sequence[_Load]) -> float:
    """The peak of a round that ends at these sizes and stores no matrix, or of PT2 after it."""
    norb, itemsize = plan.ints.norb, plan.ints.tables.dtype.itemsize
    strings, total = 16 * plan.kept.alpha.shape[1], sum(load.size for load in loads)
    result = total * (strings + plan.nroots * itemsize)
    earlier = result * sum(math.sqrt(plan.schedule[-1] / (x or 1)) for x in plan.schedule[:-1])
    # The lists and vectors before and after the round, and the candidates with their scores.
    held = sum(load.size * (2 * strings + 8 + 2 * load.states * itemsize) for load in loads)
    steps = [2 * screening_bytes(norb) * load.size for load in loads]
    if plan.backend != "cuda":
        steps += [_solve_bytes(plan, load) for load in loads]
    correcting = 2 * result + screening_bytes(norb) * total
    return earlier + max(held + max(steps), correcting)


def _solve_bytes(plan: Plan, load: _Load) -> float:
    size, itemsize = int(load.size), plan.ints.tables.dtype.itemsize
    shape = Shape(size, size, load.states, itemsize, plan.spin is not None)
    shape = replace(
        shape, resumable=plan.store is not None, list_norb=plan.ints.norb, exchanges=load.exchanges
    )
    return shape.bytes(capacities(load.states)[0]) + size * 2 * load.states * itemsize
