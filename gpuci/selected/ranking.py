"""Determinants by their importance: new ones, those of a space, and the best that fit."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from ..backends.heat_bath import Sources
from ..determinants import Determinants, trusted_list
from ..errors import TooLargeError
from ..runtime.memory import format_bytes
from .plan import Branch, Plan
from .sources import screened, take


@dataclass(frozen=True, eq=False)
class Ranked:
    """Determinants, each with a measure of its importance."""

    determinants: Determinants
    scores: np.ndarray

    def where(self, rows: np.ndarray) -> "Ranked":
        return Ranked(take(self.determinants, rows), self.scores[rows])


def candidates(plan: Plan, dets: Determinants, sizes: np.ndarray, threshold: float) -> Ranked:
    """The new determinants a of the sector, scored by a largest |⟨a|H|i⟩|·sizes[i] > threshold."""
    amplitudes = sizes.astype(plan.ints.tables.dtype)
    # At a threshold of zero even a node of the wave function leads on.
    sources = (
        screened(dets, amplitudes, threshold) if threshold else Sources(dets, amplitudes, 0 * sizes)
    )
    memory = plan.workspace(dets)
    try:
        alpha, beta, squares = plan.heat_bath.candidates(dets, sources, memory)
    except TooLargeError:
        raise
    except MemoryError:
        raise TooLargeError(
            f"adding to {len(dets):,} determinants at epsilon={threshold:.3g} needs more than "
            f"{format_bytes(memory)}; allow more memory, raise epsilon or set max_determinants"
        ) from None
    found = Ranked(trusted_list(alpha, beta, dets.norb, dets.nelec), np.sqrt(squares))
    if dets.norb <= 32:
        order = np.argsort(alpha[:, 0] << np.uint64(32) | beta[:, 0])
    else:
        order = np.lexsort(np.hstack([beta, alpha]).T)
    return found.where(order[plan.labels(found.determinants)[order] == plan.labels(dets[:1])])


def by_weight(plan: Plan, branch: Branch) -> Ranked:
    """A branch's determinants by coefficient; infinite for those that it cannot do without."""
    scores = branch.sizes
    scores[qr(branch.vectors, mode="r", pivoting=True)[1][: len(branch.vectors)]] = np.inf
    if len(plan.kept):
        scores[plan.kept.index(branch.determinants) >= 0] = np.inf
    return Ranked(branch.determinants, scores)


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
