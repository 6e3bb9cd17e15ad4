"""Dropping the candidate roots that cannot be among the lowest. This heuristic is gpuci's own."""

from dataclasses import replace

import numpy as np

from .growth import by_weight, restricted
from .perturbation import deterministic_correction
from .screening import take
from .state import Plan, SectorStates, SelectionState


def is_pruning_due(state: SelectionState) -> bool:
    growth = 1 + state.plan.settings.least_growth
    return state.is_searching and state.size >= growth * state.judged_size


def prune_roots(state: SelectionState, *, final: bool = False) -> SelectionState:
    """Drop the roots that PT2 puts safely above the lowest; if `final`, all but `nroots`."""
    plan, sectors, threshold = state.plan, state.sectors, state.threshold
    settings = plan.settings
    energies = np.concatenate([sector.energies for sector in sectors])
    corrections = np.concatenate([_corrections(plan, sector, threshold) for sector in sectors])
    gains = np.maximum(-corrections, 0)
    if final:
        alive = np.zeros(len(energies), bool)
        alive[np.argsort(energies - gains, kind="stable")[: plan.nroots]] = True
    else:
        lowest = np.argsort(energies, kind="stable")[: plan.nroots]
        early = max(len(sector.determinants) for sector in sectors) < settings.early_size
        least, most = settings.early_gain_range if early else settings.gain_range
        ceiling = (energies - least * gains)[lowest].max()
        # In a small space, a small correction may only mean that what matters is two rounds away.
        doubt = np.maximum(np.abs(corrections), gains[lowest].mean() if early else 0)
        alive = energies - np.abs(corrections) - (most - 1) * doubt <= ceiling + settings.energy_tie
        alive[lowest] = True
    survivors = []
    for sector in sectors:
        own, alive = np.split(alive, [len(sector.energies)])
        if own.any():
            count = int(own.sum() if final else np.flatnonzero(own)[-1] + 1)
            survivors.append(
                sector if count == len(own) else _lowest(plan, sector, count, threshold)
            )
    pruned = replace(state, sectors=tuple(survivors), decided=final)
    return pruned if final else replace(pruned, judged_size=pruned.size)


def _corrections(plan: Plan, sector: SectorStates, threshold: float) -> list[float]:
    dets, epsilon = sector.determinants, threshold * plan.settings.pruning_epsilon
    memory = plan.workspace(dets)
    return [
        deterministic_correction(plan.ints, plan.heat_bath, dets, *root, epsilon, memory)
        for root in zip(sector.vectors, sector.energies, strict=True)
    ]


def _lowest(plan: Plan, sector: SectorStates, count: int, threshold: float) -> SectorStates:
    """Keep a sector's lowest roots, and drop the determinants that only the others needed."""
    sector = sector.lowest(count)
    dets, sizes = sector.determinants, np.abs(sector.vectors)
    diagonal = plan.diagonal(dets)
    # In an eigenvector, cₐ(E − Hₐₐ) is the sum of the terms that reach a.
    needed = sizes * np.abs(sector.energies[:, None] - diagonal) > threshold
    needed |= sizes > plan.settings.leading * sizes.max(axis=1, keepdims=True)
    rows = needed.any(axis=0) | np.isinf(by_weight(plan, sector).scores)
    return restricted(plan, sector, plan.completed(take(dets, rows)), threshold)
