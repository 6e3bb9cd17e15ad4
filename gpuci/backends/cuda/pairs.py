"""Dense results on the GPU: all pairs of two lists, and the diagonal (kernels/device/pairs.cu)."""

import cupy
import numpy as np

from ...determinants import Determinants, ProductSpace
from ...integrals import Tables
from ..protocol import Array
from .device import require_memory
from .inputs import DeviceList, device_factors, device_list, device_tables
from .launcher import Grid, KernelFile, per_thread

_TILE_COLUMNS = 256  # The kets of one thread block, as in pairs.cu.
_TILE_ROWS = 128  # The most bras of one thread block.
_TILE_BYTES = 16 << 10  # The shared memory for those bras, which limits them if strings are long.

_FILE = KernelFile("pairs.cu")
_EXCITATIONS = _FILE.kernel("pair_excitations", hot=True)
_ELEMENTS = _FILE.kernel("pair_elements", hot=True)
_DIAGONAL = _FILE.kernel("diagonal_elements", hot=True)


def excitations(bra: Determinants, ket: Determinants) -> tuple[Array, Array]:
    left, right = device_list(bra), device_list(ket)
    level, phase = _empty_block(bra, ket, np.int16), _empty_block(bra, ket, np.int8)
    grid, rows = _tiles(left, right)
    _EXCITATIONS.launch(grid, left, right, rows, level, phase, W=left.variant)
    return level, phase


def elements(tables: Tables, bra: Determinants, ket: Determinants, shift: float) -> Array:
    integrals, left, right = device_tables(tables), device_list(bra), device_list(ket)
    out = _empty_block(bra, ket, tables.dtype)
    grid, rows = _tiles(left, right)
    _ELEMENTS.launch(grid, integrals, left, right, rows, shift, out, T=out.dtype, W=left.variant)
    return out


def diagonal(tables: Tables, dets: Determinants) -> Array:
    """⟨I|O|I⟩ in the tables' dtype. A product space is read as its two string sets."""
    if isinstance(dets, ProductSpace):
        strings, beta_count = device_factors(dets), len(dets.beta_strings)
    else:
        strings, beta_count = device_list(dets), 0
    out = cupy.empty(len(dets), tables.dtype)
    arguments = (device_tables(tables), strings, beta_count, out)
    _DIAGONAL.launch(per_thread(len(dets)), *arguments, T=out.dtype, W=strings.variant)
    return out


def _tiles(bra: DeviceList, ket: DeviceList) -> tuple[Grid, int]:
    """The grid for all pairs, and the number of bras in each thread block."""
    row_bytes = 16 * bra.words
    rows = min(_TILE_ROWS, _TILE_BYTES // row_bytes)
    blocks = -(-bra.size // rows) * -(-ket.size // _TILE_COLUMNS)
    return Grid(blocks, _TILE_COLUMNS, rows * row_bytes), rows


def _empty_block(bra: Determinants, ket: Determinants, dtype: np.dtype | type) -> Array:
    require_memory(
        len(bra) * len(ket) * np.dtype(dtype).itemsize,
        f"a dense {len(bra):,} × {len(ket):,} array",
        "return it to the host, or work on slices of the lists",
    )
    return cupy.empty((len(bra), len(ket)), dtype)
