"""Low states that neither symmetry nor the lowest determinants lead to.

Where electrons hop between local orbitals, low determinants do not show where they gather. And
selection does not get there from elsewhere if the way leads through terms below the threshold:
across no link at all, or a weak one.
"""

import warnings

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..determinants import Determinants
from ..determinants.spaces import fci_space
from ..determinants.strings import electron_counts
from ..errors import TooLargeError
from ..integrals import Tables
from ..integrals.irreps import IRREP_BITS
from .branches import solved, state_count
from .plan import Plan
from .room import ONE_SOURCE_WORKSPACE
from .sources import screened, take

_MOST_DETERMINANTS = 200_000
_STRONG, _WEAK, _NEGLIGIBLE = 0.5, 0.02, 1e-4  # Of an orbital's typical strongest link.
_LEADING = 0.03  # Of a state's largest coefficient.
_MOST_LEADING = 200  # For each state. They need only show where its electrons are.
_HOPS_LEAD = 10  # In an ion or a triplet, the molecule's orbitals give ratios of 1 to 3.
_ROUGH = 1e-4


def leading_determinants(plan: Plan, like: Determinants) -> Determinants:
    """Those of the true lowest states, if selection could miss them and full CI is cheap."""
    links = _links(plan.ints.tables)
    if not links.any():
        return like[:0]
    strongest = links.max(axis=1)
    typical, hops = float(np.median(strongest[strongest > 0])), _is_led_by_hops(plan, like[:1])
    # Moving a pair across a link takes about its third order, which must pass the threshold.
    narrow = min(_STRONG, 2 * (plan.schedule[-1] / typical) ** (1 / 3)) if hops else 0
    if plan.dimension > _MOST_DETERMINANTS:
        _warn_of_groups(_group_count(links, max(narrow, _NEGLIGIBLE) * typical))
    elif hops or _group_count(links, _WEAK * typical) > 1:
        try:
            return _leading_in_full_ci(plan, like)
        except TooLargeError:  # The selection itself may need far less.
            _warn_of_groups(_group_count(links, max(narrow, _WEAK) * typical))
    return like[:0]


def _leading_in_full_ci(plan: Plan, like: Determinants) -> Determinants:
    dets: Determinants = fci_space(like.norb, like.nelec)
    if plan.irrep or (plan.parities % (1 << IRREP_BITS)).any():
        dets = take(dets, plan.has_irrep(dets))
    if not (count := min(plan.nroots, state_count(plan, dets))):
        return like[:0]
    sizes = np.abs(solved(plan, dets, count, None, _ROUGH).vectors)
    sizes /= sizes.max(axis=1, keepdims=True)
    rows = np.unique(np.argsort(-sizes, kind="stable")[:, :_MOST_LEADING])
    return take(dets, rows[sizes[:, rows].max(axis=0) > _LEADING])


def _links(tables: Tables) -> np.ndarray:
    """[p, q]: the largest integral that moves an electron between two orbitals."""
    blocks = [tables.mixed] if tables.spin_free else [tables.mixed, tables.mixed.T, *tables.same]
    # Row by row, since a copy of a table may not fit in memory.
    by_pair = np.max([[np.abs(row).max() for row in block] for block in blocks], axis=0)
    links = np.maximum(by_pair[tables.pair], np.abs(tables.h1).max(axis=0))
    np.fill_diagonal(links, 0)
    return links


def _group_count(links: np.ndarray, weak: float) -> int:
    return connected_components(links > weak, directed=False)[0]


def _is_led_by_hops(plan: Plan, origin: Determinants) -> bool:
    """Whether elements that move one electron far outweigh those that move two."""
    terms = screened(origin, np.ones(1, plan.ints.tables.dtype), plan.schedule[-1] / _HOPS_LEAD)
    alpha, beta, squares = plan.heat_bath.candidates(origin, terms, ONE_SOURCE_WORKSPACE)
    moved = electron_counts(alpha & ~origin.alpha) + electron_counts(beta & ~origin.beta)
    single, double = (np.sqrt(squares[moved == level].max(initial=0)) for level in (1, 2))
    return single > max(_HOPS_LEAD * double, plan.schedule[-1])


def _warn_of_groups(groups: int) -> None:
    if groups > 1:
        message = (
            f"the orbitals fall into {groups} groups that exchange few electrons or none at this "
            "epsilon, so a lower state with other electron counts in them can be missed; lower "
            "epsilon, or put a determinant of each likely sharing in start"
        )
        warnings.warn(message, UserWarning, stacklevel=5)
