"""The eigensolver's vector algebra. Only small matrices cross to the host."""

from dataclasses import dataclass
from types import SimpleNamespace

import cupy
import numpy as np

from ..pieces import piece_size
from ..protocol import Array, RitzPairs
from . import device
from .launcher import SCALARS, WARP_SIZE, Kernel, per_thread, per_warp
from .signatures import Struct
from .transfers import upload

_LEFT_GROUP, _RIGHT_GROUP, _COMBINED_GROUP, _CORRECTED_GROUP = 4, 2, 8, 4  # As in vectors.cu.
_SLICE_COLUMNS = 512  # At least this many for a warp, to pay for the sums over its lanes.
_WARPS = 1 << 14  # Enough to fill any device.
_SCRATCH_NUMBERS = 1 << 22
_NUMBERS_PER_THREAD = 32  # As in vectors.cu.
_PCG64_FACTOR = 0x2360ED051FC65DA44385DF649FCCF645

_VECTORS = Struct("Vectors<T>", data="const T*", count="i32", size="i64")
_OVERLAP = Kernel(
    "vectors.cu",
    "overlap_slices",
    templates={"T": SCALARS},
    parameters={"left": _VECTORS, "right": _VECTORS, "slices": "i32", "parts": "T*"},
    hot=True,
)
_ADD = Kernel(
    "vectors.cu",
    "add_slices",
    templates={"T": SCALARS},
    parameters={"parts": "const T*", "count": "i64", "slices": "i32", "sums": "T*"},
)
_COMBINE = Kernel(
    "vectors.cu",
    "combine_vectors",
    templates={"T": SCALARS},
    parameters={
        "weights": "const T*",
        "count": "i32",
        "from": _VECTORS,
        "first": "i64",
        "width": "i64",
        "out": "T*",
    },
    hot=True,
)
_PAIRS = Struct(
    "RitzPairs<T>",
    basis=_VECTORS,
    images="const T*",
    weights="const T*",
    values="const double*",
    floors="const double*",
    count="i32",
)
_CORRECT = Kernel(
    "vectors.cu",
    "correct_pairs",
    templates={"T": SCALARS},
    parameters={
        "pairs": _PAIRS,
        "diagonal": "const double*",
        "slices": "i32",
        "out": "T*",
        "parts": "double*",
    },
    hot=True,
)
_WIDE = Struct("Wide", low="u64", high="u64")
_UNIFORM = Kernel(
    "vectors.cu",
    "fill_uniform",
    parameters={
        "state": _WIDE,
        "step": Struct("Step", factor=_WIDE, increment=_WIDE),
        "size": "i64",
        "out": "double*",
    },
)


class _Vectors:
    def __init__(self, data: Array) -> None:
        self.data, (self.count, self.size) = data, data.shape


@dataclass(frozen=True)
class _Pairs:
    basis: _Vectors
    images: Array
    weights: Array
    values: Array
    floors: Array

    @property
    def count(self) -> int:
        return len(self.values)


class CudaAlgebra:
    def __init__(self, number: int) -> None:
        self._device = number

    def overlaps(self, left: Array, right: Array) -> np.ndarray:
        tiles = -(-len(left) // _LEFT_GROUP) * -(-len(right) // _RIGHT_GROUP)
        slices = _slices(left.shape[1], tiles)
        with device.on_device(self._device):
            parts = cupy.empty((len(left), len(right), slices), left.dtype)
            arguments = (_Vectors(left), _Vectors(right), slices, parts)
            _OVERLAP.launch(per_warp(tiles * slices), *arguments, T=left.dtype)
            return _added(parts)

    def combine(self, weights: np.ndarray, vectors: Array, out: Array) -> None:
        count, size = out.shape
        with device.on_device(self._device):
            common = (
                upload(np.ascontiguousarray(weights, out.dtype)),
                count,
                _Vectors(vectors),
            )
            if count <= _COMBINED_GROUP or not _overlap_in_memory(vectors, out):
                _COMBINE.launch(per_thread(size), *common, 0, size, out, T=out.dtype)
                return
            room = piece_size(_SCRATCH_NUMBERS, small=4000)
            room = min(room, device.available_memory(2 * room * out.itemsize) // (2 * out.itemsize))
            step = max(1, min(size, room // count))
            storage = cupy.empty(count * step, out.dtype)
            for first in range(0, size, step):
                width = min(step, size - first)
                scratch = storage[: count * width].reshape(count, width)
                _COMBINE.launch(per_thread(width), *common, first, width, scratch, T=out.dtype)
                out[:, first : first + width] = scratch

    def corrections(self, pairs: RitzPairs, diagonal: Array, out: Array) -> np.ndarray:
        groups = -(-len(out) // _CORRECTED_GROUP)
        slices = _slices(len(diagonal), groups)
        with device.on_device(self._device):
            # One upload serves all three, since each costs as much as a launch.
            count, numbers = len(out), pairs.weights.ravel().view(float)
            small = upload(np.concatenate([numbers, pairs.values, pairs.floors]))
            weights = small[: len(numbers)].view(out.dtype)
            values, floors = small[-2 * count : -count], small[-count:]
            moved = _Pairs(_Vectors(pairs.basis), pairs.images, weights, values, floors)
            parts = cupy.empty((len(out), slices))
            grid = per_warp(groups * slices)
            _CORRECT.launch(grid, moved, diagonal, slices, out, parts, T=out.dtype)
            return np.sqrt(_added(parts))


def fill_uniform(generator: np.random.PCG64, out: Array) -> None:
    def wide(number: int) -> SimpleNamespace:
        return SimpleNamespace(low=number % 2**64, high=number >> 64)

    state = generator.state["state"]
    step = SimpleNamespace(factor=wide(_PCG64_FACTOR), increment=wide(state["inc"]))
    grid = per_warp(-(-len(out) // (WARP_SIZE * _NUMBERS_PER_THREAD)))
    _UNIFORM.launch(grid, wide(state["state"]), step, len(out), out)
    generator.advance(len(out))


def _slices(size: int, tiles: int) -> int:
    """It depends on the shapes alone, so every device adds in the same order."""
    return max(1, min(size // _SLICE_COLUMNS, _WARPS // max(tiles, 1)))


def _added(parts: Array) -> np.ndarray:
    """The sums over the last axis, on the host."""
    sums = cupy.empty(parts.shape[:-1], parts.dtype)
    _ADD.launch(per_warp(sums.size), parts, sums.size, parts.shape[-1], sums, T=parts.dtype)
    return sums.get()


def _overlap_in_memory(a: Array, b: Array) -> bool:
    return a.data.ptr < b.data.ptr + b.nbytes and b.data.ptr < a.data.ptr + a.nbytes
