"""Reduced density matrices on the GPU, through the kernels of kernels/device/rdm.cu."""

from collections.abc import Iterator

import cupy
import numpy as np

from ...determinants import CIVector, are_products
from ..density import FixedSums, Lists, links_by_pair, product_density
from ..links import make_links, split_links
from ..pieces import piece_size
from ..protocol import Array, Density
from . import device, gemm
from .inputs import device_list, excited_table
from .launcher import WARP_SIZE, Grid, KernelFile, per_warp
from .neighbours import IndexedKinds, Neighbours
from .transfers import download, upload

_PIECE = 6 * WARP_SIZE  # The columns that a warp holds: columns_per_lane in rdm.cu.
_DIAGONAL_ROWS = 16 * WARP_SIZE  # The determinants whose diagonal terms one warp sums.
_TABLE_ENTRIES = 1 << 22  # The most (β string, orbital pair) entries that are tabulated at once.
_TASK_STRINGS = 2048  # Longer rows are cut, so that cuBLAS has enough products to do at once.
_SCRATCH_BYTES = 512 << 20
_THREADS, _THREAD_ENTRIES = 256, 16

_FILE = KernelFile("rdm.cu")
_SUMS, _MATRIX, _ROWS = map(_FILE.struct, ("FixedSums", "Matrix", "Coefficients"))
_EXCITATIONS = _FILE.kernel("add_excitations", hot=True)
_DIAGONALS = _FILE.kernel("add_diagonals", hot=True)
_TASKS, _MIXED = _FILE.struct("MixedTasks"), _FILE.kernel("add_mixed")
_KETS, _BRAS = _FILE.kernel("gather_kets", hot=True), _FILE.kernel("gather_bras", hot=True)


def compute_density(bra: CIVector, ket: CIVector, particles: int) -> Density:
    """Do the work of `Backend.density` on the current device."""
    device.require_memory(
        2 * ket.vector.nbytes + 2 * bra.vector.nbytes * (bra is not ket), "the CI vectors"
    )
    if are_products(bra, ket):
        return product_density(bra, ket, particles, _summed, _mixed, upload)
    right = upload(ket.vector[:, None])
    left = right if bra is ket else upload(bra.vector[:, None])
    return _summed(FixedSums(bra, ket, particles), (bra.dets, ket.dets), left, right)


def _summed(sums: FixedSums, lists: Lists, left: Array, right: Array) -> Density:
    """The density of two lists, summed over the columns of their matrices of coefficients."""
    device.require_memory(8 * sums.size, f"the density matrices of {sums.norb} orbitals")
    array = cupy.zeros((1, sums.size), np.int64)
    if width := right.shape[1]:
        doubles = sums.particles == 2
        index, bra = Neighbours(*lists, IndexedKinds(doubles, doubles)), device_list(lists[0])
        totals = _SUMS(array, sums.scale, sums.norb, sums.particles, int(sums.half))
        kets = cupy.ascontiguousarray(right)
        coefficients = _ROWS(kets if sums.half else cupy.ascontiguousarray(left), kets, width)
        diagonal = cupy.zeros(bra.size, np.uint64)
        grid = per_warp(bra.size * -(-width // _PIECE))
        _EXCITATIONS.launch(grid, index, bra, coefficients, totals, diagonal, W=bra.variant)
        partners = 2 * -(-sums.norb // WARP_SIZE) if doubles else 1
        grid = per_warp(-(-bra.size // _DIAGONAL_ROWS) * 2 * sums.norb * partners)
        _DIAGONALS.launch(grid, bra, diagonal, _DIAGONAL_ROWS, totals)
    return sums.density(download(array))


def _mixed(sums: FixedSums, alphas: Lists, betas: Lists, left: Array, right: Array) -> np.ndarray:
    """The αβ block of the two-particle density of two product spaces."""
    norb = sums.norb
    device.require_memory(8 * norb**4, f"the density matrices of {norb} orbitals")
    mixed = cupy.zeros((norb,) * 4, np.uint64)
    pair, bra, ket, parity = _replacements(alphas, sums.half)
    counts = np.bincount(bra, minlength=len(alphas[0]))
    # Rows with equally many excitations go together, so that little is padded.
    rows = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    links = make_links(ket, pair, parity)[np.argsort(bra, kind="stable")]
    alpha = [upload(x) for x in (rows, np.append(0, np.cumsum(counts)), links)]
    chunks = max(1, -(-right.shape[1] // piece_size(_TASK_STRINGS, small=16)))
    length = 2 * -(-right.shape[1] // (2 * chunks))
    left, right = (_MATRIX(matrix, matrix.shape[1]) for matrix in (left, right))
    for pairs, bras in _beta_tables(betas, chunks * length) if len(rows) else ():
        each = (int(counts.max()) + length) * len(pairs) + int(counts.max()) * length
        step = min(piece_size(max(1, _SCRATCH_BYTES // (8 * each)), small=50), len(rows) * chunks)
        scratch = device.scratch(step, each, np.dtype(float))
        step, scratch = len(scratch), scratch.ravel()
        blocks = -(-length * len(pairs) // (_THREADS * _THREAD_ENTRIES))
        for first in range(0, len(rows) * chunks, step):
            count, most = min(step, len(rows) * chunks - first), int(counts[rows[first // chunks]])
            tasks = _TASKS(*alpha, first, count, chunks, length, most, len(pairs))
            a = gemm.part(scratch, 0, count, most, length)
            b = gemm.part(scratch, a.size, count, length, len(pairs))
            products = gemm.part(scratch, a.size + b.size, count, most, len(pairs))
            _KETS.launch(per_warp(count * most), tasks, right, a)
            _BRAS.launch(Grid(count * blocks, _THREADS), tasks, blocks, bras, left, b)
            gemm.multiply(a, b, products)
            _MIXED.launch(
                per_warp(count * most), tasks, products, pairs, sums.scale, norb**2, mixed
            )
        del scratch, a, b, products
    return download(mixed).view(np.int64) / sums.scale


def _beta_tables(lists: Lists, strings: int) -> Iterator[tuple[Array, Array]]:
    """Yield some orbital pairs, with the bra that each reaches from each of `strings` kets.

    One table for all pairs could exhaust the memory.
    """
    pair, bra, ket, parity = _replacements(lists, False)
    pairs, number = np.unique(pair, return_inverse=True)
    most = max(WARP_SIZE, piece_size(_TABLE_ENTRIES, small=0) // max(strings, 1) // 2 * 2)
    for first in range(0, len(pairs), most):
        own = slice(*np.searchsorted(number, [first, first + most]))
        chosen = pairs[first : first + most].astype(np.int32)
        places = ket[own] * len(chosen) + number[own] - first
        table = excited_table((strings, len(chosen)), places, bra[own], parity[own])
        yield upload(chosen), upload(table)


def _replacements(lists: Lists, half: bool) -> tuple[np.ndarray, ...]:
    """(p·norb + q, bra, ket, parity) of each ⟨bra|p†q|ket⟩ = (−1)^parity."""
    start, bras, kets = links_by_pair(*lists, half)
    (bra, _, bra_parity), (ket, _, ket_parity) = split_links(bras), split_links(kets)
    return np.repeat(np.arange(len(start) - 1), np.diff(start)), bra, ket, bra_parity ^ ket_parity
