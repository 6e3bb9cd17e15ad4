"""Deciding which of the states that are followed can still be among the lowest."""

from collections.abc import Sequence

import numpy as np

from .branches import restricted
from .plan import Branch, Plan
from .ranking import by_weight
from .sources import take
from .sums import Perturbed

# The range of a state's true distance below its variational energy, in units of its PT2 correction.
_GAIN_RANGE, _EARLY_GAIN_RANGE = (0.9, 1.25), (0.8, 1.7)
_EARLY_SIZE = 3000
_PT2_SCREENING = 1 / 30  # Of the selection's threshold.
_LEADING = 0.3  # Of the largest coefficient: such a determinant outlives any threshold.
_TIE = 1e-6


def narrowed(
    plan: Plan, branches: Sequence[Branch], threshold: float, *, final: bool
) -> tuple[Branch, ...]:
    """Without the states that PT2 puts safely above the lowest; if `final`, above them at all."""
    energies = np.concatenate([branch.energies for branch in branches])
    corrections = np.concatenate([_corrections(plan, branch, threshold) for branch in branches])
    gains = np.maximum(-corrections, 0)
    if final:
        alive = np.zeros(len(energies), bool)
        alive[np.argsort(energies - gains, kind="stable")[: plan.nroots]] = True
    else:
        lowest = np.argsort(energies, kind="stable")[: plan.nroots]
        early = max(len(branch.determinants) for branch in branches) < _EARLY_SIZE
        least, most = _EARLY_GAIN_RANGE if early else _GAIN_RANGE
        ceiling = (energies - least * gains)[lowest].max()
        # In a small space, a small correction may only mean that what matters is two steps away.
        doubt = np.maximum(np.abs(corrections), gains[lowest].mean() if early else 0)
        alive = energies - np.abs(corrections) - (most - 1) * doubt <= ceiling + _TIE
        alive[lowest] = True
    survivors = []
    for branch in branches:
        own, alive = np.split(alive, [len(branch.energies)])
        if own.any():
            count = int(own.sum() if final else np.flatnonzero(own)[-1] + 1)
            survivors.append(
                branch if count == len(own) else _lowest(plan, branch, count, threshold)
            )
    return tuple(survivors)


def _corrections(plan: Plan, branch: Branch, threshold: float) -> list[float]:
    dets, ints = branch.determinants, plan.ints
    memory, dtype = plan.workspace(dets), ints.tables.dtype
    states = (
        Perturbed(plan.heat_bath, dets, vector, energy - ints.core, dtype, memory)
        for energy, vector in zip(branch.energies, branch.vectors, strict=True)
    )
    return [state.exact(threshold * _PT2_SCREENING) for state in states]


def _lowest(plan: Plan, branch: Branch, count: int, threshold: float) -> Branch:
    """The branch with fewer states, and without the determinants that only the others needed."""
    branch = branch.lowest(count)
    dets, sizes = branch.determinants, np.abs(branch.vectors)
    diagonal = plan.diagonal(dets)
    # In an eigenvector, cₐ(E − Hₐₐ) is the sum of the terms that reach a.
    needed = sizes * np.abs(branch.energies[:, None] - diagonal) > threshold
    needed |= sizes > _LEADING * sizes.max(axis=1, keepdims=True)
    rows = needed.any(axis=0) | np.isinf(by_weight(plan, branch).scores)
    return restricted(plan, branch, plan.completed(take(dets, rows)), threshold)
