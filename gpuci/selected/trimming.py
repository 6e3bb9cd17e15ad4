"""Selection by size: growing spaces to a given number of determinants, and trimming them back.

Growing and then keeping the determinants of most weight is the scheme of adaptive sampling CI:
Tubman et al., J. Chem. Phys. 145, 044112 (2016).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..determinants import Determinants
from ..errors import TooLargeError
from .growth import Scored, best_within, candidates, count_of, diagonalise, gathered, state_count
from .screening import joined
from .state import Plan, SectorStates

Sectors = tuple[SectorStates, ...]
_MOST_TRIALS = 12  # So many thresholds are tried for one growth.


def size_of(sectors: Sequence[SectorStates]) -> int:
    return sum(len(sector.determinants) for sector in sectors)


def has_stalled(plan: Plan, before: int, after: int) -> bool:
    """Whether a space has grown so little that another step is not worth making."""
    return after < (1 + plan.settings.converged_growth) * before + 1


def enlarged(
    plan: Plan, sectors: Sectors, size: float, threshold: float, floor: float
) -> tuple[Sectors, float]:
    """Add the determinants of largest estimated PT2 energy, up to `size` in all, and diagonalise.

    Only terms above `floor` count. `threshold` is a guess at the smallest term that is needed, and
    the second result is the one that was used.
    """
    wanted = size - size_of(sectors)
    found, threshold = _enough(plan, sectors, plan.settings.oversampling * wanted, threshold, floor)
    if count_of(plan, found) > wanted or plan.spin_complete:
        found = [_by_energy_gain(plan, *pair) for pair in zip(sectors, found, strict=True)]
    grown, found = [], gathered(plan, found, wanted)
    for old, new in zip(sectors, best_within(plan, found, wanted), strict=True):
        if len(new):
            dets = joined(old.determinants, new)
            count = max(len(old.vectors), min(old.wanted, state_count(plan, dets)))
            result = diagonalise(plan, dets, count, old.vectors, threshold)
            old = replace(SectorStates.of(old.label, result), wanted=old.wanted)
        grown.append(old)
    return tuple(grown), threshold


def _enough(
    plan: Plan, sectors: Sectors, wanted: float, threshold: float, floor: float
) -> tuple[list[Scored], float]:
    """Look for a threshold that gives about `wanted` new determinants, or as many as fit."""
    fitting, too_low = None, 0.0

    def screen() -> list[Scored]:
        return [candidates(plan, s.determinants, s.sizes, threshold, wanted) for s in sectors]

    for _ in range(_MOST_TRIALS):
        threshold = max(threshold, floor)
        if isinstance(found := plan.comm.fitting(screen), TooLargeError):
            refusal, too_low = found, threshold
            threshold = math.sqrt(too_low * fitting[1]) if fitting else 3 * threshold
            continue
        fitting, count = (found, threshold), count_of(plan, found)
        if count > wanted:
            return found, float(plan.comm.min(min(x.scores.min(initial=np.inf) for x in found)))
        if (
            count >= plan.settings.enough_fraction * wanted
            or threshold == floor
            or threshold < 1.1 * too_low
        ):
            break
        # The count grows about as 1/threshold, or faster.
        lower = threshold * np.clip((count / wanted) ** 0.7, 0.1, 0.7)
        threshold = max(lower, math.sqrt(too_low * threshold))
    if fitting is None:
        raise refusal
    return fitting


def _by_energy_gain(plan: Plan, sector: SectorStates, found: Scored) -> Scored:
    """Score each new determinant by term² / |Hₐₐ − E|, which is at most the term."""
    if not len(found.scores):
        return found
    gaps = np.abs(plan.diagonal(found.determinants) - sector.energies.mean())
    return Scored(found.determinants, found.scores**2 / (np.hypot(gaps, found.scores) + 1e-300))


def by_weight(plan: Plan, sector: SectorStates) -> Scored:
    """Score determinants by about the energy that their loss would cost; infinite if essential."""
    gaps = np.abs(plan.diagonal(sector.determinants) - sector.energies[:, None])
    scores = (np.abs(sector.vectors) ** 2 * gaps).sum(axis=0)
    # These keep the vectors independent. SciPy's `qr` would take 34 numbers for each determinant.
    pivots = get_lapack_funcs("geqp3", (sector.vectors,))(sector.vectors)[1] - 1
    scores[pivots[: len(sector.vectors)]] = np.inf
    if len(plan.kept) and plan.kept.nelec == sector.determinants.nelec:
        scores[plan.kept.index(sector.determinants) >= 0] = np.inf
    return Scored(sector.determinants, scores)


def trimmed(plan: Plan, sectors: Sectors, size: float) -> Sectors:
    """Keep the `size` determinants of most weight, with their present coefficients and energies."""
    if size_of(sectors) <= size:
        return sectors
    lists = best_within(plan, [by_weight(plan, sector) for sector in sectors], size)
    return tuple(cut(sector, dets) for sector, dets in zip(sectors, lists, strict=True))


def refined(
    plan: Plan, sectors: Sectors, cap: float, threshold: float, floor: float
) -> tuple[Sectors, float, float]:
    """Grow the spaces to a multiple of `cap` that fits in memory, and trim them back to it.

    Return them with the threshold of the growth, and the fraction of them that is new.
    """
    sectors, factor = trimmed(plan, sectors, cap), plan.settings.growth
    size, floor = size_of(sectors), max(floor, plan.settings.smallest_epsilon)
    while True:
        wanted = min(plan.settings.growth * size, factor * cap)
        grown = plan.comm.fitting(partial(enlarged, plan, sectors, wanted, threshold / 1.3, floor))
        if not isinstance(grown, TooLargeError):
            break
        if factor == 1:
            raise grown
        factor = 1 if factor < 1.2 else math.sqrt(factor)
    larger, threshold = grown
    after = trimmed(plan, larger, cap)
    pairs = zip(sectors, after, strict=True)
    new = sum(int((old.determinants.index(x.determinants) < 0).sum()) for old, x in pairs)
    return after, threshold, new / size_of(after)


def cut(sector: SectorStates, dets: Determinants) -> SectorStates:
    """Return the sector's vectors over other determinants, without diagonalising."""
    rows = sector.determinants.index(dets)
    return replace(sector, determinants=dets, vectors=sector.vectors[:, rows] * (rows >= 0))


def rediagonalised(plan: Plan, sector: SectorStates, threshold: float) -> SectorStates:
    count = len(sector.vectors)
    result = diagonalise(plan, sector.determinants, count, sector.vectors, threshold)
    return replace(SectorStates.of(sector.label, result), wanted=sector.wanted)
