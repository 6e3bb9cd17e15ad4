"""What is done to the states of a symmetry sector: solve, screen, cut down, and put together."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import qr

from ..backends.protocol import Sources
from ..determinants import Determinants, trusted_list
from ..errors import TooLargeError
from ..hamiltonian import Hamiltonian
from ..memory import format_bytes, require_under_cap
from ..solver import Request, Result, lowest_states
from ..solver.criteria import DEGENERATE
from ..strings import electron_counts
from .plan import Branch, Plan
from .result import SelectedResult
from .resuming import page_for
from .sources import joined, screened, take

# Up to this size a final solve also looks for lower states than those that it is given.
_SEARCHED_SIZE = 2000


@dataclass(frozen=True, eq=False)
class Ranked:
    """Determinants, each with a measure of its importance."""

    determinants: Determinants
    scores: np.ndarray

    def where(self, rows: np.ndarray) -> "Ranked":
        return Ranked(take(self.determinants, rows), self.scores[rows])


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


def candidates(plan: Plan, dets: Determinants, sizes: np.ndarray, threshold: float) -> Ranked:
    """The new determinants a of the sector, scored by a largest |⟨a|H|i⟩|·sizes[i] > threshold."""
    amplitudes = sizes.astype(plan.ints.tables.dtype)
    # At a threshold of zero even a node of the wave function leads on.
    sources = (
        screened(dets, amplitudes, threshold) if threshold else Sources(dets, amplitudes, 0 * sizes)
    )
    memory = plan.workspace(dets)
    try:
        alpha, beta, squares = plan.explorer.candidates(dets, sources, memory)
    except TooLargeError:
        raise
    except MemoryError:
        what = f"adding to {len(dets):,} determinants at epsilon={threshold:.3g}"
        remedy = "raise epsilon or set max_determinants"
        require_under_cap(4 * memory, what, remedy)
        raise TooLargeError(f"{what} needs more than {format_bytes(memory)}; {remedy}") from None
    found = Ranked(trusted_list(alpha, beta, dets.norb, dets.nelec), np.sqrt(squares))
    if dets.norb <= 32:
        order = np.argsort(alpha[:, 0] << np.uint64(32) | beta[:, 0])
    else:
        order = np.lexsort(np.hstack([beta, alpha]).T)
    return found.where(order[plan.labels(found.determinants)[order] == plan.labels(dets[:1])])


def by_weight(plan: Plan, branch: Branch) -> Ranked:
    """A branch's determinants by coefficient; infinite for those that it cannot do without."""
    scores = np.abs(branch.vectors).max(axis=0)
    scores[qr(branch.vectors, mode="r", pivoting=True)[1][: len(branch.vectors)]] = np.inf
    if len(plan.kept):
        scores[plan.kept.index(branch.determinants) >= 0] = np.inf
    return Ranked(branch.determinants, scores)


def restricted(plan: Plan, branch: Branch, dets: Determinants, threshold: float) -> Branch:
    """The branch solved anew in a part of its space."""
    guess = branch.vectors[:, branch.determinants.index(dets)]
    return as_branch(branch.label, solved(plan, dets, len(guess), guess, threshold))


def best_within(
    plan: Plan, lists: Sequence[Ranked], room: float
) -> tuple[list[Determinants], float]:
    """The best determinants of all lists, with their spin partners, that number at most `room`.

    Also the best score that was left out. Those of infinite score are taken in any case.
    """
    # Rounding lets symmetry partners tie, so that rounding errors do not choose between them.
    scores = np.concatenate([ranked.scores for ranked in lists])
    order = np.argsort(-scores.astype(np.float32), kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    ranks_by_list = np.split(ranks, np.cumsum([len(ranked.scores) for ranked in lists])[:-1])

    def first(count: int) -> list[Determinants]:
        pairs = zip(lists, ranks_by_list, strict=True)
        return [plan.completed(take(x.determinants, own < count)) for x, own in pairs]

    count = int(max(0, min(room, len(scores))))
    if plan.spin_complete:
        count = bisect_right(range(1, count + 1), room, key=lambda n: sum(map(len, first(n))))
    count = max(count, int(np.isinf(scores).sum()))
    return first(count), float(scores[order[count]]) if count < len(scores) else 0.0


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
