"""Density matrices through the compiled kernels."""

from dataclasses import dataclass

import numpy as np

from ... import progress
from ...determinants import Determinants
from ...states import State, are_products
from ..density import DensityPattern, Families, FixedSums, complete_mixed, families, links_by_pair
from ..protocol import Density
from .coupling import index_lists
from .module import compiled

PRIVATE_BYTES = 1 << 30  # Above this, threads share one copy of the sums.
_PANEL_COLUMNS = 64  # So that a panel stays in a core's cache.
_PACKED_COLUMNS = 1024  # Enough to pay for one traversal of the strings.
_STAGE = "computing density matrices"


@dataclass(frozen=True, eq=False)
class MixedPlan:
    """The α strings' links by pair, and the β strings' families."""

    pair_start: np.ndarray
    pair_bras: np.ndarray
    pair_kets: np.ndarray
    bras: Families
    kets: Families


def compute_density(bra: State, ket: State, particles: int) -> Density:
    if are_products(bra, ket):
        return _product_density(bra, ket, particles)
    sums = _allocated(FixedSums(bra, ket, particles))
    lists = index_lists(DensityPattern(sums.norb, particles, sums.half), bra.dets, ket.dets)
    report = progress.reporter(_STAGE)
    compiled().add_list_density(lists, bra.vector, ket.vector, sums, report)
    return sums.density(sums.array)


def _product_density(bra: State, ket: State, particles: int) -> Density:
    half, norb = bra is ket, ket.dets.norb
    ket_alpha, ket_beta, right = ket.factors()
    bra_alpha, bra_beta, left = (ket_alpha, ket_beta, right) if half else bra.factors()

    def one_spin(
        lists: tuple[Determinants, Determinants],
        others: tuple[Determinants, Determinants],
        left: np.ndarray,
        right: np.ndarray,
    ) -> Density:
        """The density of one spin's strings, summed over the other's strings as columns."""
        sums = _allocated(FixedSums(bra, ket, particles, mixed=False))
        index = index_lists(DensityPattern(norb, particles, half), *lists)
        if not half:
            found = others[1].index(others[0])
            left, right = left[:, found >= 0], right[:, found[found >= 0]]
        report, width = progress.reporter(_STAGE), right.shape[1]
        for start in range(0, width, _PACKED_COLUMNS):
            kets = _panels(right[:, start : start + _PACKED_COLUMNS])
            bras = kets if half else _panels(left[:, start : start + _PACKED_COLUMNS])
            compiled().add_string_density(index, bras, kets, sums, lambda _: None)
            report(start / width)
        return sums.density(sums.array)

    alphas, betas = (bra_alpha, ket_alpha), (bra_beta, ket_beta)
    alpha = one_spin(alphas, betas, left, right)
    flips = half and np.array_equal(ket_alpha.alpha, ket_beta.alpha) and _is_flip_symmetric(right)
    beta = alpha if flips else one_spin(betas, alphas, left.T, right.T)
    mixed = np.zeros((norb if particles == 2 else 0,) * 4)
    if particles == 2:
        plan = MixedPlan(*links_by_pair(*alphas, half), *families(*betas))
        compiled().add_mixed_density(plan, left, right, mixed, progress.reporter(_STAGE))
        if half:
            complete_mixed(mixed)
    return Density(
        np.stack([alpha.one[0], beta.one[0]]), np.stack([alpha.same[0], beta.same[0]]), mixed
    )


def _panels(matrix: np.ndarray) -> np.ndarray:
    """(panels, rows, columns), padded with zeros so that each row is whole cache lines."""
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


def _is_flip_symmetric(matrix: np.ndarray) -> bool:
    """Whether C = ±Cᵀ exactly. The first row settles it for most other vectors."""
    return any(
        np.array_equal(matrix[0], sign * matrix[:, 0])
        and np.array_equal(matrix, matrix.T if sign == 1 else -matrix.T)
        for sign in (1, -1)
    )


def _allocated(sums: FixedSums) -> FixedSums:
    threads = compiled().thread_count()
    return sums.allocate(np, threads if 8 * sums.size * threads <= PRIVATE_BYTES else 1)
