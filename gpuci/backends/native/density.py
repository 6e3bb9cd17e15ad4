"""Reduced density matrices, through the kernels of kernels/host/*_density.cpp."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...determinants import CIVector, are_products
from ...integrals import pair_index
from ...runtime import progress
from ..density import Families, FixedSums, Lists, families, links_by_pair, product_density
from ..protocol import Density
from .coupling import index_lists
from .module import compiled

PRIVATE_BYTES = 1 << 28  # The most memory for copies of the sums; beyond it, threads share them.
_PANEL_COLUMNS = 64  # The columns of C in one panel, few enough to stay in a core's cache.
_PACKED_COLUMNS = 1024  # The columns of C that share the cost of one traversal of the strings.
_STAGE = "computing density matrices"


class _Pattern:
    """A substitute for `Tables` in `index_lists`, which says which pairs of determinants count."""

    def __init__(self, sums: FixedSums) -> None:
        norb, self.same_spin_level = sums.norb, sums.particles
        self.pair = pair_index(norb, packed=False)
        self.parities = np.zeros(norb, np.uint64)
        self.hops = ~np.eye(norb, dtype=bool)
        self.coupled_pairs = np.full((2, norb * norb), sums.particles == 2)
        if sums.half:
            self.coupled_pairs[0] &= np.tri(norb, dtype=bool).ravel()


@dataclass(frozen=True, eq=False)
class MixedPlan:
    """The input for the αβ density: α single excitations by orbital pair, and β families."""

    pair_start: np.ndarray
    pair_bras: np.ndarray
    pair_kets: np.ndarray
    bras: Families
    kets: Families


def compute_density(bra: CIVector, ket: CIVector, particles: int) -> Density:
    """Do the work of `Backend.density`."""
    if are_products(bra, ket):
        return product_density(bra, ket, particles, _one_spin, _mixed)
    sums = FixedSums(bra, ket, particles)
    index, totals = _index(sums, (bra.dets, ket.dets)), _totals(sums)
    report = progress.reporter(_STAGE)
    compiled().add_list_density(index, bra.vector, ket.vector, sums, totals, report)
    return sums.density(totals)


def _one_spin(sums: FixedSums, lists: Lists, left: np.ndarray, right: np.ndarray) -> Density:
    index, totals = _index(sums, lists), _totals(sums)
    report, width = progress.reporter(_STAGE), right.shape[1]
    for start in range(0, width, _PACKED_COLUMNS):
        kets = _panels(right[:, start : start + _PACKED_COLUMNS])
        bras = kets if sums.half else _panels(left[:, start : start + _PACKED_COLUMNS])
        compiled().add_string_density(index, bras, kets, sums, totals)
        report(min(1, (start + _PACKED_COLUMNS) / width))
    return sums.density(totals)


def _mixed(
    sums: FixedSums, alphas: Lists, betas: Lists, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    mixed = np.zeros((alphas[0].norb,) * 4)
    plan = MixedPlan(*links_by_pair(*alphas, sums.half), *families(*betas))
    compiled().add_mixed_density(plan, left, right, mixed, progress.reporter(_STAGE))
    return mixed


def _panels(matrix: np.ndarray) -> np.ndarray:
    """Cut a matrix into (panels, rows, columns), with rows padded by zeros to whole cache lines."""
    rows, columns = matrix.shape
    width = min(_PANEL_COLUMNS, -(-columns // 8) * 8)
    count = -(-columns // width)
    memory = np.empty(count * rows * width + 8)
    skipped = -memory.ctypes.data % 64 // 8
    panels = memory[skipped : skipped - 8].reshape(count, rows, width)
    panels[-1] = 0
    for start, panel in zip(range(0, columns, width), panels, strict=True):
        panel[:, : columns - start] = matrix[:, start : start + width]
    return panels


def _index(sums: FixedSums, lists: Lists) -> Any:
    return index_lists(_Pattern(sums), *lists)


def _totals(sums: FixedSums) -> np.ndarray:
    copies = min(compiled().thread_count(), max(1, PRIVATE_BYTES // (8 * sums.size)))
    return np.zeros((copies, sums.size), np.int64)
