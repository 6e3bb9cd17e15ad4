"""Reduced density matrices on the GPU, through the kernels of kernels/device/rdm.cu."""

from collections.abc import Iterator
from types import SimpleNamespace

import cupy
import numpy as np

from ...determinants import CIVector, are_products
from ..density import FixedSums, Lists, links_by_pair, product_density
from ..links import make_links, split_links
from ..pieces import piece_size
from ..protocol import Array, Density
from . import device
from .inputs import device_list, replaced_table, uploaded
from .launcher import WARP_SIZE, KernelFile, per_warp
from .neighbours import IndexedKinds, Neighbours
from .transfers import download, upload

_PIECE = 8 * WARP_SIZE  # The columns that a warp holds: columns_per_lane in rdm.cu.
_DIAGONAL_ROWS = 16 * WARP_SIZE  # The determinants whose diagonal terms one warp sums.
_TABLE_ENTRIES = 1 << 22  # The most (β string, orbital pair) entries that are tabulated at once.
_CHUNK_LINKS, _CHUNK_PAIRS, _STEP = 40, 32, 4  # The tile shape of add_mixed in rdm.cu.

_FILE = KernelFile("rdm.cu")
_SUMS, _MATRIX, _ROWS = map(_FILE.struct, ("FixedSums", "Matrix", "Coefficients"))
_EXCITATIONS = _FILE.kernel("add_excitations", hot=True)
_DIAGONALS = _FILE.kernel("add_diagonals", hot=True)
_MIXED = _FILE.kernel("add_mixed", hot=True)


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
    mixed, alpha = cupy.zeros((norb,) * 4, np.uint64), _alpha_links(alphas, sums.half)
    matrices = [_MATRIX(matrix, matrix.shape[1]) for matrix in (left, right)]
    for beta in _beta_batches(betas):
        grid = per_warp(alpha.rows * alpha.chunks * beta.chunks)
        _MIXED.launch(grid, alpha, beta, *matrices, sums.scale, norb * norb, mixed)
        del beta
    return download(mixed).view(np.int64) / sums.scale


def _alpha_links(lists: Lists, half: bool) -> SimpleNamespace:
    pair, bra, ket, parity = _replacements(lists, half)
    counts = np.bincount(bra, minlength=len(lists[0]))
    return uploaded(
        start=np.append(0, np.cumsum(counts)),
        links=make_links(ket, pair, parity)[np.argsort(bra, kind="stable")],
        rows=len(counts),
        chunks=-(-int(counts.max()) // _CHUNK_LINKS),
    )


def _beta_batches(lists: Lists) -> Iterator[SimpleNamespace]:
    """Yield the β single excitations as tables by string and orbital pair, a few pairs at a time.

    One table for all pairs could exhaust the memory.
    """
    pair, bra, ket, parity = _replacements(lists, False)
    pairs, number = np.unique(pair, return_inverse=True)
    steps = -(-len(lists[1]) // _STEP)
    entries = piece_size(_TABLE_ENTRIES, small=0)
    most = _CHUNK_PAIRS * max(1, entries // (steps * _STEP * _CHUNK_PAIRS))
    for first in range(0, len(pairs), most):
        own = slice(*np.searchsorted(number, [first, first + most]))
        chunks = -(-len(pairs[first : first + most]) // _CHUNK_PAIRS)
        chunk, place = np.divmod(number[own] - first, _CHUNK_PAIRS)
        step, string = np.divmod(ket[own], _STEP)
        # Within a step, the entry of (pair, string) is [pair % 8][string][pair / 8].
        places = (chunk * steps + step) * 128 + place % 8 * 16 + string * 4 + place // 8
        yield uploaded(
            pairs=np.resize(pairs[first:], chunks * _CHUNK_PAIRS).astype(np.int32),
            replaced=replaced_table((chunks, steps, 128), places, bra[own], parity[own]),
            chunks=chunks,
        )


def _replacements(lists: Lists, half: bool) -> tuple[np.ndarray, ...]:
    """(p·norb + q, bra, ket, parity) of each ⟨bra|p†q|ket⟩ = (−1)^parity."""
    start, bras, kets = links_by_pair(*lists, half)
    (bra, _, bra_parity), (ket, _, ket_parity) = split_links(bras), split_links(kets)
    return np.repeat(np.arange(len(start) - 1), np.diff(start)), bra, ket, bra_parity ^ ket_parity
