"""The memory that a selection will need in the end, foreseen from its early rounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..determinants import Determinants
from ..memory import available_memory, cap_needed, require_memory, require_under_cap
from ..solver.budget import Shape, capacities
from ..strings import electron_counts
from .census import sample_additions
from .plan import FINEST_RUNG, Branch, Plan, State
from .sources import screening_bytes

_PILOT_BYTES = 20_000_000  # Rounds this small fit in the reserve that every limit keeps.
_NEAR = 10.5  # From this multiple of the last threshold on, the count is good to about 10%.
_SURELY = 0.75  # The share of the forecast that a run needs in any case.
_MARGIN, _FIXED_MARGIN = 1.3, 20_000_000  # For the errors of the sample and of the bytes.
_DOMINANT = 0.35  # A state with so large a coefficient settles in two rounds at any threshold.
_CREEPING_ROUNDS, _FASTEST_CREEP = 9, 0.35  # Fitted to Hubbard chains.


@dataclass(frozen=True)
class _Load:
    """What the memory of a branch depends on.

    Attributes:
        exchanges: The mean number of entries in a row of S².
    """

    size: float
    states: int
    exchanges: float


def require_room(plan: Plan, state: State, added: Sequence[Determinants], finishing: bool) -> None:
    """Raise TooLargeError if the solves of this round, or those of the last, are sure not to fit.

    The first rounds go ahead whatever the limit, since they are what the forecast is made from.
    """
    next_loads = [
        _Load(len(b.determinants) + len(new), len(b.energies), _exchanges(plan, new).mean())
        if len(new)
        else _Load(len(b.determinants), len(b.energies), 0)
        for b, new in zip(state.branches, added, strict=True)
    ]
    needed, distance = _bytes(plan, next_loads), _distance(plan, state)
    if needed < _PILOT_BYTES and not finishing and not 2 < distance <= _NEAR:
        return
    # No space has been seen to grow as fast as this.
    most = _bytes(plan, _scaled(plan, next_loads, 2 * distance**1.5))
    if 0 < available_memory() >= most:
        return
    _require(plan, _SURELY * needed, sum(load.size for load in next_loads))
    loads = _scaled(plan, [_final_load(plan, b) for b in _lowest_states(plan, state.branches)], 1)
    _require(plan, _SURELY * _bytes(plan, loads), sum(load.size for load in loads))


def require_ample_room(plan: Plan, state: State) -> None:
    """Raise TooLargeError unless the whole run fits, with room for the forecast's errors."""
    loads = [_final_load(plan, branch) for branch in state.branches]
    ample = _MARGIN * _bytes(plan, _scaled(plan, loads, _unseen(plan, state))) + _FIXED_MARGIN
    _require(plan, ample, sum(load.size for load in _scaled(plan, loads, 1)))


def _require(plan: Plan, nbytes: float, size: float) -> None:
    """`nbytes` counts from the start of the selection."""
    rounded = round(int(size), 2 - len(str(int(size))))
    what = f"a selection of about {rounded:,} determinants"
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


def _final_load(plan: Plan, branch: Branch) -> _Load:
    sample, weights = _additions(plan, branch, plan.schedule[-1])
    size = len(branch.determinants) + weights.sum()
    exchanges = _exchanges(plan, branch.determinants).sum() + weights @ _exchanges(plan, sample)
    return _Load(size, len(branch.energies), exchanges / size)


def _exchanges(plan: Plan, dets: Determinants) -> np.ndarray:
    """The entries that each has in the matrix of S², if the solves need that."""
    if plan.spin is None:
        return np.zeros(len(dets))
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
    return earlier + max(held + max(steps), 2 * result + screening_bytes(norb) * total)


def _solve_bytes(plan: Plan, load: _Load) -> float:
    size, itemsize = int(load.size), plan.ints.tables.dtype.itemsize
    shape = Shape(size, size, load.states, itemsize, plan.spin is not None)
    shape = replace(shape, resumable=plan.journal is not None)
    # The index links the strings, of which there are more for each determinant in a larger basis.
    index = 32 * plan.kept.alpha.shape[1] + 16 + 2 * min(plan.ints.norb, 100)
    guesses = 2 * load.states * itemsize
    return shape.bytes(capacities(load.states)[0]) + size * (index + guesses + 32 * load.exchanges)
