"""The determinants that a threshold would add to a space, from a small sample of its terms.

A term above the threshold stands for the share 1/m of the determinant that it reaches, if m such
terms reach that one. So a sample of terms gives the count in little time and memory.
"""

import numpy as np

from ..backends import load_backend
from ..backends.protocol import EntryFilter
from ..backends.sparse import build_csr
from ..determinants import Determinants, trusted_list
from ..determinants.strings import unique_rows
from .plan import Plan
from .room import ONE_SOURCE_WORKSPACE
from .sources import joined, partner_counts, screened, take

_DRAWS, _TERMS_PER_DRAW = 96, 8
_MOST_PARTNERS = 8000


def sample_additions(
    plan: Plan, dets: Determinants, sizes: np.ndarray, threshold: float
) -> tuple[Determinants, np.ndarray]:
    """Some a with an |⟨a|H|i⟩|·sizes[i] > threshold, and how many additions each stands for."""
    reached, weights = _sampled_terms(plan, dets, sizes, threshold)
    if not len(reached):
        return reached, weights
    if plan.spin_complete:
        count = max(1, int(np.searchsorted(np.cumsum(partner_counts(reached)), _MOST_PARTNERS)))
        reached, weights = take(reached, np.arange(count)), weights[:count] * len(weights) / count
    rows = plan.completed(take(reached, _families(plan, reached)[0]))
    matrix = build_csr(
        load_backend(plan.backend).couple(plan.ints.tables, rows, dets), EntryFilter()
    )
    matrix.data = 1.0 * (np.abs(matrix.data) * sizes[matrix.indices] > threshold)
    own, families = np.split(_families(plan, joined(reached, rows))[1], [len(reached)])
    terms = np.bincount(families, matrix.sum(axis=1))
    new = np.bincount(families, dets.index(rows) < 0)
    return reached, weights * new[own] / np.maximum(terms[own], 1)


def _families(plan: Plan, dets: Determinants) -> tuple[np.ndarray, np.ndarray]:
    """`unique_rows`, where determinants that are only ever added together count as equal."""
    alpha, beta = dets.alpha, dets.beta
    keys = [alpha & beta, alpha ^ beta] if plan.spin_complete else [alpha, beta]
    return unique_rows(np.hstack(keys))


def _sampled_terms(
    plan: Plan, dets: Determinants, sizes: np.ndarray, threshold: float
) -> tuple[Determinants, np.ndarray]:
    """What some terms reach, in random order and with repeats, and how many each stands for."""
    rng, order = np.random.default_rng(0), np.argsort(sizes, kind="stable")
    totals = np.cumsum(sizes[order])
    step = totals[-1] / _DRAWS
    drawn = order[np.searchsorted(totals, (np.arange(_DRAWS) + 0.5) * step)]
    parts, weights = [dets[:0]], []
    for row, draws in zip(*np.unique(drawn, return_counts=True), strict=True):
        source = take(dets, row[None])
        terms = screened(source, sizes[row, None].astype(plan.ints.tables.dtype), threshold)
        alpha, beta, _ = plan.heat_bath.candidates(source, terms, ONE_SOURCE_WORKSPACE)
        if len(alpha):
            # Sorted, since the order in which they come depends on the threads.
            picks = np.lexsort(np.hstack([beta, alpha]).T)
            picks = picks[rng.integers(len(picks), size=draws * _TERMS_PER_DRAW)]
            parts.append(trusted_list(alpha[picks], beta[picks], dets.norb, dets.nelec))
            weights += [len(alpha) * step / (sizes[row] * _TERMS_PER_DRAW)] * len(picks)
    shuffled = rng.permutation(len(weights))
    return take(joined(*parts), shuffled), np.array(weights)[shuffled]
