"""Density matrices through the kernels of kernels/device/rdm.cu."""

from typing import NamedTuple

import cupy
import numpy as np

from ...states import State, are_products
from ..density import FixedSums, Lists, links_by_pair, product_density
from ..protocol import Array, Density
from . import device
from .inputs import DETERMINANTS, device_list
from .launcher import WARP_SIZE, WORDS, Kernel, per_warp
from .neighbours import NEIGHBOURS, Neighbours, Reach
from .signatures import Struct
from .transfers import download, upload

_PIECE = 8 * WARP_SIZE  # The columns that a warp holds: columns_per_lane in rdm.cu.
_DIAGONAL_ROWS = 16 * WARP_SIZE

_SUMS = Struct("FixedSums", array="i64*", scale="double", norb="i32", particles="i32", half="i32")
_LINKS = Struct(
    "PairLinks",
    pairs="const i64*",
    start="const i64*",
    bras="const u64*",
    kets="const u64*",
    count="i64",
)
_MATRIX = Struct("Matrix", data="const double*", width="i64")
_EXCITATIONS = Kernel(
    "rdm.cu",
    "add_excitations",
    templates={"W": WORDS},
    parameters={
        "index": NEIGHBOURS,
        "rows": device.ROW_LIST,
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
    "mixed_density",
    parameters={
        "alpha": _LINKS,
        "beta": _LINKS,
        "left": _MATRIX,
        "right": _MATRIX,
        "pairs": "i64",
        "mixed": "double*",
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


class _PairLinks:
    def __init__(self, lists: Lists, half: bool) -> None:
        start, bras, kets = links_by_pair(*lists, half)
        sizes = np.diff(start)
        pairs = device.longest_first(sizes)
        pairs = pairs[sizes[pairs] > 0].astype(np.int64)
        self.pairs, self.start, self.bras, self.kets = map(upload, (pairs, start, bras, kets))
        self.count = len(pairs)


def compute_density(bra: State, ket: State, particles: int) -> Density:
    if are_products(bra, ket):
        return product_density(bra, ket, particles, _summed, _mixed)
    lists = bra.dets, ket.dets
    return _summed(FixedSums(bra, ket, particles), lists, bra.vector[:, None], ket.vector[:, None])


def _summed(sums: FixedSums, lists: Lists, left: np.ndarray, right: np.ndarray) -> Density:
    device.require_memory(8 * sums.size, f"the density matrices of {sums.norb} orbitals")
    array = cupy.zeros((1, sums.size), np.int64)
    if width := right.shape[1]:
        doubles = sums.particles == 2
        index, bra = Neighbours(*lists, Reach(doubles, doubles)), device_list(lists[0])
        totals = _Sums(array, sums.scale, sums.norb, sums.particles, int(sums.half))
        coefficients = _Coefficients(*_uploaded(left, right, sums.half), width)
        diagonal = cupy.zeros(bra.size, np.uint64)
        grid = per_warp(bra.size * -(-width // _PIECE))
        _EXCITATIONS.launch(
            grid, index, index.rows, bra, coefficients, totals, diagonal, W=bra.variant
        )
        partners = 2 * -(-sums.norb // WARP_SIZE) if doubles else 1
        grid = per_warp(-(-bra.size // _DIAGONAL_ROWS) * 2 * sums.norb * partners)
        _DIAGONALS.launch(grid, bra, diagonal, _DIAGONAL_ROWS, totals)
    return sums.density(download(array))


def _mixed(
    alphas: Lists, betas: Lists, left: np.ndarray, right: np.ndarray, half: bool
) -> np.ndarray:
    norb = alphas[0].norb
    device.require_memory(8 * norb**4, f"the density matrices of {norb} orbitals")
    mixed = cupy.zeros((norb,) * 4)
    alpha, beta = _PairLinks(alphas, half), _PairLinks(betas, False)
    matrices = (_Matrix(matrix, matrix.shape[1]) for matrix in _uploaded(left, right, half))
    _MIXED.launch(per_warp(alpha.count * beta.count), alpha, beta, *matrices, norb * norb, mixed)
    return download(mixed)


def _uploaded(left: np.ndarray, right: np.ndarray, same: bool) -> tuple[Array, Array]:
    """C-contiguous copies. A transposed matrix is moved as it is, and reordered on the device."""
    device.require_memory(2 * right.nbytes + (0 if same else 2 * left.nbytes), "the CI vectors")
    kets = cupy.ascontiguousarray(upload(right))
    return kets if same else cupy.ascontiguousarray(upload(left)), kets
