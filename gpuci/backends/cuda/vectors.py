"""Work on CI vectors on the GPU: the Davidson solver's algebra, random starts and S².

The kernels are those of kernels/device/vectors.cu and spin.cu. Only small matrices are copied to
the host.
"""

from collections.abc import Callable
from types import SimpleNamespace

import cupy
import numpy as np

from ...determinants import Determinants
from ..pieces import piece_size
from ..protocol import Array, ExchangeLinks, Preconditioner, RitzPairs, StepSums, VectorAlgebra
from ..raising import table_slots
from . import device
from .inputs import device_list
from .launcher import WARP_SIZE, Grid, KernelFile, per_thread, per_warp
from .transfers import upload

_LEFT_GROUP, _RIGHT_GROUP, _COMBINED_GROUP, _CORRECTED_GROUP = 4, 2, 8, 4  # As in vectors.cu.
_SLICE_COLUMNS = 512  # A warp sums at least this many elements, to repay adding up its lanes.
_WARPS = 1 << 14  # This many warps keep any device busy.
_SCRATCH_NUMBERS = 1 << 22  # The most elements in the buffer for combining vectors in place.
_NUMBERS_PER_THREAD = 32  # The random numbers that each thread draws, as in vectors.cu.
_PCG64_FACTOR = 0x2360ED051FC65DA44385DF649FCCF645  # The multiplier of NumPy's PCG64 generator.
_SMALL_THREADS = 256  # The threads of a block that does the algebra of small matrices.
_EXCHANGE_THREADS = 128  # The threads that share the row of one α string in S².

_ALGEBRA, _SPIN = KernelFile("vectors.cu"), KernelFile("spin.cu")
_VECTORS, _PAIRS, _WIDE, _STEP = map(_ALGEBRA.struct, ("Vectors", "RitzPairs", "Wide", "Step"))
_TABLE, _LINKS = _SPIN.struct("RowTable"), _SPIN.struct("Replacements")
_OVERLAP, _ADD = _ALGEBRA.kernel("overlap_slices", hot=True), _ALGEBRA.kernel("add_slices")
_COMBINE = _ALGEBRA.kernel("combine_vectors", hot=True)
_CORRECT = _ALGEBRA.kernel("correct_pairs", hot=True)
_P_SPACE, _GRAM_SCHMIDT = map(_ALGEBRA.kernel, ("precondition_p_space", "orthonormal_weights"))
_UNIFORM = _ALGEBRA.kernel("fill_uniform")
_INSERT = _SPIN.kernel("insert_rows", unordered=True)
_RAISE, _EXCHANGE = _SPIN.kernel("raising_terms"), _SPIN.kernel("exchange_spins")


class CudaAlgebra:
    """The `VectorAlgebra` on the GPU of this number."""

    def __init__(self, number: int) -> None:
        self._device = number

    def overlaps(self, left: Array, right: Array) -> np.ndarray:
        with device.on_device(self._device):
            return _added(_overlap_slices(left, right)).get()

    def combine(self, weights: np.ndarray, vectors: Array, out: Array) -> None:
        count, size = out.shape
        with device.on_device(self._device):
            common = upload(np.ascontiguousarray(weights, out.dtype)), count, _rows(vectors)
            if count <= _COMBINED_GROUP or not _overlap_in_memory(vectors, out):
                _COMBINE.launch(per_thread(size), *common, 0, size, out, T=out.dtype)
                return
            most = piece_size(_SCRATCH_NUMBERS, small=4000)
            most = min(most, device.available_memory(2 * most * out.itemsize) // (2 * out.itemsize))
            step = max(1, min(size, most // count))
            storage = cupy.empty(count * step, out.dtype)
            for first in range(0, size, step):
                width = min(step, size - first)
                scratch = storage[: count * width].reshape(count, width)
                _COMBINE.launch(per_thread(width), *common, first, width, scratch, T=out.dtype)
                out[:, first : first + width] = scratch

    def corrections(self, pairs: RitzPairs, diagonal: Array, out: Array) -> np.ndarray:
        with device.on_device(self._device):
            return np.sqrt(_added(_correct(_uploaded_pairs(pairs), diagonal, out)).get())


def whole_step(
    pairs: RitzPairs,
    preconditioner: Preconditioner,
    multiply: Callable[[Array, Array], None],
    basis: Array,
    images: Array,
) -> StepSums:
    """Do the work of a `WholeStep` on the current device, with one upload and one download."""
    (count, old), (new, size), dtype = pairs.weights.shape, basis.shape, basis.dtype
    moved, rows, order = _uploaded_pairs(pairs), basis[old:], len(preconditioner.places)
    squares = _correct(moved, preconditioner.diagonal, rows)
    scratch = cupy.empty((count, 2, order), dtype)
    grid = Grid(count, _SMALL_THREADS)
    _P_SPACE.launch(grid, moved, preconditioner, order, scratch, rows, T=dtype)
    packet, weights = cupy.empty((2 * new + 1, count), dtype), cupy.empty((count, new), dtype)
    parts = _overlap_slices(basis, rows)
    sums = parts, parts.shape[-1], squares, squares.shape[-1]
    _GRAM_SCHMIDT.launch(Grid(1, _SMALL_THREADS), *sums, old, count, packet, weights, T=dtype)
    _COMBINE.launch(per_thread(size), weights, count, _rows(basis), 0, size, rows, T=dtype)
    multiply(rows, images[old:])
    _added(_overlap_slices(basis, images[old:]), packet[new + 1 :])
    on_host = packet.get()
    return StepSums(np.sqrt(on_host[new].real), on_host[:new], on_host[new + 1 :])


def _uploaded_pairs(pairs: RitzPairs) -> SimpleNamespace:
    # The three small arrays go in one upload, since an upload costs as much as a launch.
    count, numbers = len(pairs.values), pairs.weights.ravel().view(float)
    small = upload(np.concatenate([numbers, pairs.values, pairs.floors]))
    weights = small[: len(numbers)].view(pairs.basis.dtype)
    values, floors = small[-2 * count : -count], small[-count:]
    return _PAIRS(_rows(pairs.basis), pairs.images, weights, values, floors, count)


def _correct(pairs: SimpleNamespace, diagonal: Array, out: Array) -> Array:
    """Write the corrections, and return the slices of each residual's squared norm."""
    groups = -(-len(out) // _CORRECTED_GROUP)
    slices = _slices(len(diagonal), groups)
    parts = cupy.empty((len(out), slices))
    _CORRECT.launch(per_warp(groups * slices), pairs, diagonal, slices, out, parts, T=out.dtype)
    return parts


def _overlap_slices(left: Array, right: Array) -> Array:
    tiles = -(-len(left) // _LEFT_GROUP) * -(-len(right) // _RIGHT_GROUP)
    slices = _slices(left.shape[1], tiles)
    parts = cupy.empty((len(left), len(right), slices), left.dtype)
    arguments = _rows(left), _rows(right), slices, parts
    _OVERLAP.launch(per_warp(tiles * slices), *arguments, T=left.dtype)
    return parts


def fill_uniform(generator: np.random.PCG64, out: Array) -> None:
    """Write the numbers that NumPy would draw next from the generator, and advance it."""
    state = generator.state["state"]
    numbers = state["state"], _PCG64_FACTOR, state["inc"]
    start, *step = (_WIDE(number % 2**64, number >> 64) for number in numbers)
    grid = per_warp(-(-len(out) // (WARP_SIZE * _NUMBERS_PER_THREAD)))
    _UNIFORM.launch(grid, start, _STEP(*step), len(out), out)
    generator.advance(len(out))


def _rows(array: Array) -> SimpleNamespace:
    return _VECTORS(array, *array.shape)


def _slices(size: int, tiles: int) -> int:
    """The number of partial sums. It depends on the shapes alone, so all devices round alike."""
    return max(1, min(size // _SLICE_COLUMNS, _WARPS // max(tiles, 1)))


def _added(parts: Array, out: Array = None) -> Array:
    """The sums over the last axis."""
    out = cupy.empty(parts.shape[:-1], parts.dtype) if out is None else out
    _ADD.launch(per_warp(out.size), parts, out.size, parts.shape[-1], out, T=parts.dtype)
    return out


def _overlap_in_memory(a: Array, b: Array) -> bool:
    return a.data.ptr < b.data.ptr + b.nbytes and b.data.ptr < a.data.ptr + a.nbytes


def raised_squares(algebra: VectorAlgebra, dets: Determinants, vectors: np.ndarray) -> np.ndarray:
    """Do the work of `Backend.raised_squares` on the current device."""
    slots, listed = table_slots(len(dets)), device_list(dets)
    table, grid = _TABLE(listed, cupy.empty(slots, np.int32), slots), per_thread(len(dets))
    table.rows.data.memset_async(0xFF, table.rows.nbytes)
    _INSERT.launch(grid, table, W=listed.variant)
    squares, terms = np.empty(len(vectors)), cupy.empty((1, len(dets)), vectors.dtype)
    for k, vector in enumerate(vectors):
        row = upload(np.ascontiguousarray(vector[None]))
        _RAISE.launch(grid, table, row, terms, T=row.dtype, W=listed.variant)
        squares[k] = algebra.overlaps(row, terms).item().real
    return squares


class CudaExchange:
    """Products with the spin-exchange part of S², on the device that is current when it is made."""

    def __init__(self, links: ExchangeLinks) -> None:
        self._device = cupy.cuda.runtime.getDevice()
        self._grid, self._columns = Grid(links.rows, _EXCHANGE_THREADS), links.columns
        spins = links.alpha, links.beta
        self._links = [_LINKS(*map(upload, (x.start, x.other, x.ket, x.sign))) for x in spins]
        device.keep(self)

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        with device.on_device(self._device):
            for vector, target in zip(vectors, out, strict=True):
                arguments = (*self._links, self._columns, shift, vector, target)
                _EXCHANGE.launch(self._grid, *arguments, T=out.dtype)
