"""Solving for the states of each symmetry sector, and putting them together."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..determinants import Determinants
from ..determinants.strings import electron_counts
from ..hamiltonian import Hamiltonian
from ..solver import Request, Result, lowest_states
from ..solver.criteria import DEGENERATE
from .plan import Branch, Plan
from .result import SelectedResult
from .resuming import page_for
from .sources import joined

# Up to this size a final solve also looks for lower states than those that it is given.
_SEARCHED_SIZE = 2000


def state_count(plan: Plan, dets: Determinants) -> int:
    """How many states of the wanted spin there are in `dets`."""
    if plan.spin is None:
        return len(dets)

    def couplings(shells: int, twice_spin: int) -> int:
        return math.comb(shells, (shells + twice_spin) // 2)

    twice, total = round(2 * plan.spin), 0
    for shells, count in enumerate(np.bincount(electron_counts(dets.alpha ^ dets.beta))):
        if count and shells >= twice:
            families = int(count) // couplings(shells, abs(dets.nelec[0] - dets.nelec[1]))
            total += families * (couplings(shells, twice) - couplings(shells, twice + 2))
    return total


def solved(
    plan: Plan,
    dets: Determinants,
    count: int,
    guess: np.ndarray | None,
    rough: float | None,
    *,
    search: bool = False,
) -> Result:
    """The lowest states, from a guess on the first determinants.

    `rough` is the threshold of a selection that the vectors are only needed for.
    """
    looks = plan.search and rough is None and len(dets) <= _SEARCHED_SIZE
    if guess is not None:
        guess = np.pad(guess, ((0, 0), (0, len(dets) - guess.shape[1])))
    request = Request(
        nroots=count,
        spin=plan.spin,
        guess=guess,
        tol=plan.tol if rough is None else max(plan.tol, min(10 * rough, 3e-3)),
        search=guess is None or len(guess) < count or looks or search,
        max_memory=plan.max_memory,
        measure_spin=rough is None,
    )
    request = replace(request, page=page_for(plan, dets, request))
    return lowest_states(Hamiltonian(plan.ints, dets, backend=plan.backend), request)


def as_branch(label: int, result: Result) -> Branch:
    return Branch(label, result.determinants, result.energies, result.vectors)


def restricted(plan: Plan, branch: Branch, dets: Determinants, threshold: float) -> Branch:
    """The branch solved anew in a part of its space."""
    guess = branch.vectors[:, branch.determinants.index(dets)]
    return as_branch(branch.label, solved(plan, dets, len(guess), guess, threshold))


def combined(plan: Plan, results: Sequence[Result], epsilon: float) -> SelectedResult:
    """The lowest states of all sectors, over the caller's determinants and those of their own."""
    owners = np.repeat(np.arange(len(results)), [len(result.energies) for result in results])
    energies = np.concatenate([result.energies for result in results])
    chosen, others = np.split(np.argsort(energies, kind="stable"), [plan.nroots])
    notes = []
    if len(others) and energies[others[0]] - energies[chosen[-1]] <= DEGENERATE:
        notes.append(
            f"nroots={plan.nroots} cuts a degenerate level; ask for more roots to get it all"
        )
    used = np.unique(owners[chosen])
    own = joined(*(results[i].determinants for i in used))
    dets = plan.kept.union(own)
    columns = np.arange(len(own)) if dets is own else dets.index(own)
    vectors = np.zeros((plan.nroots, len(dets)), results[0].vectors.dtype)
    for i in used:
        roots = np.flatnonzero(owners[chosen] == i)
        here, columns = np.split(columns, [len(results[i].determinants)])
        vectors[roots[:, None], here] = results[i].vectors[: len(roots)]
    per_root: dict[str, Any] = {
        name: np.concatenate([getattr(result, name) for result in results])[chosen]
        for name in ("energies", "spin_square", "residuals", "converged")
    }
    return SelectedResult(
        determinants=dets,
        vectors=vectors,
        iterations=sum(result.iterations for result in results),
        backend=results[0].backend,
        notes=tuple(notes),
        epsilon=epsilon,
        **per_root,
    )
