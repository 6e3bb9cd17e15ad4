"""Density matrices through the kernels of kernels/device/rdm.cu."""

from types import SimpleNamespace
from typing import NamedTuple

import cupy
import numpy as np

from ...states import State, are_products
from ..density import FixedSums, Lists, links_by_pair, product_density
from ..links import make_links, split_links
from ..protocol import Array, Density
from . import device
from .inputs import DETERMINANTS, device_list
from .launcher import WARP_SIZE, WORDS, Kernel, per_warp
from .neighbours import NEIGHBOURS, Neighbours, Reach
from .product_types import replaced_table, uploaded
from .signatures import Struct
from .transfers import download, upload

_PIECE = 8 * WARP_SIZE  # The columns that a warp holds: columns_per_lane in rdm.cu.
_DIAGONAL_ROWS = 16 * WARP_SIZE
_CHUNK_LINKS, _CHUNK_PAIRS, _STEP = 40, 32, 4  # As in rdm.cu.

_SUMS = Struct("FixedSums", array="i64*", scale="double", norb="i32", particles="i32", half="i32")
_LINKS = Struct(
    "DensityLinks",
    alpha_start="const i64*",
    alpha="const u64*",
    beta_pairs="const i32*",
    replaced="const u32*",
    rows="i64",
    alpha_chunks="i32",
    beta_chunks="i32",
)
_MATRIX = Struct("Matrix", data="const double*", width="i64")
_EXCITATIONS = Kernel(
    "rdm.cu",
    "add_excitations",
    templates={"W": WORDS},
    parameters={
        "index": NEIGHBOURS,
        "bra": DETERMINANTS,
        "coefficients": Struct(
            "Coefficients", left="const double*", right="const double*", width="i64"
        ),
        "totals": _SUMS,
        "diagonal": "u64*",
    },
    hot=True,
)
_DIAGONALS = Kernel(
    "rdm.cu",
    "add_diagonals",
    parameters={"dets": DETERMINANTS, "weights": "const u64*", "chunk": "i64", "totals": _SUMS},
    hot=True,
)
_MIXED = Kernel(
    "rdm.cu",
    "add_mixed",
    parameters={
        "links": _LINKS,
        "left": _MATRIX,
        "right": _MATRIX,
        "scale": "double",
        "pairs": "i64",
        "mixed": "u64*",
    },
    hot=True,
)


class _Sums(NamedTuple):
    array: Array
    scale: float
    norb: int
    particles: int
    half: int


class _Coefficients(NamedTuple):
    left: Array
    right: Array
    width: int


class _Matrix(NamedTuple):
    data: Array
    width: int


def compute_density(bra: State, ket: State, particles: int) -> Density:
    device.require_memory(
        2 * ket.vector.nbytes + 2 * bra.vector.nbytes * (bra is not ket), "the CI vectors"
    )
    if are_products(bra, ket):
        return product_density(bra, ket, particles, _summed, _mixed, upload)
    right = upload(ket.vector[:, None])
    left = right if bra is ket else upload(bra.vector[:, None])
    return _summed(FixedSums(bra, ket, particles), (bra.dets, ket.dets), left, right)


def _summed(sums: FixedSums, lists: Lists, left: Array, right: Array) -> Density:
    device.require_memory(8 * sums.size, f"the density matrices of {sums.norb} orbitals")
    array = cupy.zeros((1, sums.size), np.int64)
    if width := right.shape[1]:
        doubles = sums.particles == 2
        index, bra = Neighbours(*lists, Reach(doubles, doubles)), device_list(lists[0])
        totals = _Sums(array, sums.scale, sums.norb, sums.particles, int(sums.half))
        kets = cupy.ascontiguousarray(right)
        coefficients = _Coefficients(
            kets if sums.half else cupy.ascontiguousarray(left), kets, width
        )
        diagonal = cupy.zeros(bra.size, np.uint64)
        grid = per_warp(bra.size * -(-width // _PIECE))
        _EXCITATIONS.launch(grid, index, bra, coefficients, totals, diagonal, W=bra.variant)
        partners = 2 * -(-sums.norb // WARP_SIZE) if doubles else 1
        grid = per_warp(-(-bra.size // _DIAGONAL_ROWS) * 2 * sums.norb * partners)
        _DIAGONALS.launch(grid, bra, diagonal, _DIAGONAL_ROWS, totals)
    return sums.density(download(array))


def _mixed(sums: FixedSums, alphas: Lists, betas: Lists, left: Array, right: Array) -> np.ndarray:
    norb = sums.norb
    device.require_memory(8 * norb**4, f"the density matrices of {norb} orbitals")
    mixed, links = cupy.zeros((norb,) * 4, np.uint64), _density_links(alphas, betas, sums.half)
    matrices = (_Matrix(matrix, matrix.shape[1]) for matrix in (left, right))
    grid = per_warp(links.rows * links.alpha_chunks * links.beta_chunks)
    _MIXED.launch(grid, links, *matrices, sums.scale, norb * norb, mixed)
    return download(mixed).view(np.int64) / sums.scale


def _density_links(alphas: Lists, betas: Lists, half: bool) -> SimpleNamespace:
    pair, bra, ket, parity = _replacements(alphas, half)
    counts = np.bincount(bra, minlength=len(alphas[0]))
    alpha = make_links(ket, pair, parity)[np.argsort(bra, kind="stable")]

    pair, bra, ket, parity = _replacements(betas, False)
    pairs, place = np.unique(pair, return_inverse=True)
    shape = -(-len(pairs) // _CHUNK_PAIRS), -(-len(betas[1]) // _STEP), 4 * WARP_SIZE
    chunk, place = np.divmod(place, _CHUNK_PAIRS)
    # Within a step, the entry of (pair, string) is [pair % 8][string][pair / 8].
    within = place % 8 * 16 + ket % _STEP * 4 + place // 8
    places = (chunk * shape[1] + ket // _STEP) * shape[2] + within
    return uploaded(
        alpha_start=np.append(0, np.cumsum(counts)),
        alpha=alpha,
        beta_pairs=np.resize(pairs, shape[0] * _CHUNK_PAIRS).astype(np.int32),
        replaced=replaced_table(shape, places, bra, parity),
        rows=len(counts),
        alpha_chunks=-(-int(counts.max()) // _CHUNK_LINKS),
        beta_chunks=shape[0],
    )


def _replacements(lists: Lists, half: bool) -> tuple[np.ndarray, ...]:
    """(p·norb + q, bra, ket, parity) of each ⟨bra|p†q|ket⟩ = (−1)^parity."""
    start, bras, kets = links_by_pair(*lists, half)
    (bra, _, bra_parity), (ket, _, ket_parity) = split_links(bras), split_links(kets)
    return np.repeat(np.arange(len(start) - 1), np.diff(start)), bra, ket, bra_parity ^ ket_parity
