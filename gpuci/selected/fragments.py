"""Groups of orbitals that exchange no electrons, or hardly any.

Each way to share the electrons among them is a space that selection never leaves. Parities do not
tell those apart, and where hopping is strong, low determinants do not show which is the lowest.
"""

import math
import warnings

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..determinants import Determinants
from ..solver.irreps import IRREP_BITS
from ..spaces import fci_space
from ..tables import Tables
from .branches import solved, state_count
from .plan import Plan
from .sources import take

_MOST_DETERMINANTS = 200_000
_WEAK, _NEGLIGIBLE = 0.02, 1e-4  # Of an orbital's typical strongest link.
_LEADING = 0.03  # Of a state's largest coefficient.
_ROUGH = 1e-4


def leading_determinants(plan: Plan, like: Determinants) -> Determinants:
    """Those of the true lowest states, if there are such groups and full CI is cheap."""
    links = _links(plan.ints.tables)
    if not links.any() or _group_count(links, _WEAK) == 1:
        return like[:0]
    if math.prod(math.comb(like.norb, count) for count in like.nelec) > _MOST_DETERMINANTS:
        if (groups := _group_count(links, _NEGLIGIBLE)) > 1:
            message = (
                f"the orbitals fall into {groups} groups that exchange no electrons, so a lower "
                "state with other electron counts in them can be missed; put a determinant of "
                "each likely sharing in start"
            )
            warnings.warn(message, UserWarning, stacklevel=4)
        return like[:0]
    dets: Determinants = fci_space(like.norb, like.nelec)
    if plan.irrep or (plan.parities % (1 << IRREP_BITS)).any():
        dets = take(dets, plan.has_irrep(dets))
    if not (count := min(plan.nroots, state_count(plan, dets))):
        return like[:0]
    sizes = np.abs(solved(plan, dets, count, None, _ROUGH).vectors)
    return take(dets, (sizes > _LEADING * sizes.max(axis=1, keepdims=True)).any(axis=0))


def _links(tables: Tables) -> np.ndarray:
    """[p, q]: the largest integral that moves an electron between two orbitals."""
    blocks = [tables.mixed] if tables.spin_free else [tables.mixed, tables.mixed.T, *tables.same]
    # Row by row, since a copy of a table may not fit in memory.
    by_pair = np.max([[np.abs(row).max() for row in block] for block in blocks], axis=0)
    links = np.maximum(by_pair[tables.pair], np.abs(tables.h1).max(axis=0))
    np.fill_diagonal(links, 0)
    return links


def _group_count(links: np.ndarray, weak: float) -> int:
    strongest = links.max(axis=1)
    typical = np.median(strongest[strongest > 0])
    return connected_components(links > weak * typical, directed=False)[0]
