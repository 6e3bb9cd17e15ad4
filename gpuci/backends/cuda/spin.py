"""S² on the device, through the kernels of kernels/device/spin.cu."""

from typing import NamedTuple

import cupy
import numpy as np

from ...determinants import Determinants
from ..protocol import Array, ExchangeLinks, Replacements, VectorAlgebra
from ..raising import table_slots
from . import device
from .inputs import DETERMINANTS, DeviceList, device_list
from .launcher import SCALARS, WORDS, Grid, Kernel, per_thread
from .signatures import Struct
from .transfers import upload

_EXCHANGE_THREADS = 128

_TABLE = Struct("RowTable", dets=DETERMINANTS, rows="i32*", slots="u32")
_INSERT = Kernel(
    "spin.cu", "insert_rows", templates={"W": WORDS}, parameters={"table": _TABLE}, unordered=True
)
_RAISE = Kernel(
    "spin.cu",
    "raising_terms",
    templates={"T": SCALARS, "W": WORDS},
    parameters={"table": _TABLE, "vector": "const T*", "out": "T*"},
)
_REPLACEMENTS = Struct(
    "Replacements", start="const i64*", other="const i32*", ket="const i32*", sign="const double*"
)
_EXCHANGE = Kernel(
    "spin.cu",
    "exchange_spins",
    templates={"T": SCALARS},
    parameters={
        "alpha": _REPLACEMENTS,
        "beta": _REPLACEMENTS,
        "columns": "i64",
        "shift": "double",
        "vector": "const T*",
        "out": "T*",
    },
)


class _RowTable(NamedTuple):
    dets: DeviceList
    rows: Array
    slots: int


def raised_squares(algebra: VectorAlgebra, dets: Determinants, vectors: np.ndarray) -> np.ndarray:
    slots, listed = table_slots(len(dets)), device_list(dets)
    table, grid = _RowTable(listed, cupy.empty(slots, np.int32), slots), per_thread(len(dets))
    table.rows.data.memset_async(0xFF, table.rows.nbytes)
    _INSERT.launch(grid, table, W=listed.variant)
    squares, terms = np.empty(len(vectors)), cupy.empty((1, len(dets)), vectors.dtype)
    for k, vector in enumerate(vectors):
        row = upload(np.ascontiguousarray(vector[None]))
        _RAISE.launch(grid, table, row, terms, T=row.dtype, W=listed.variant)
        squares[k] = algebra.overlaps(row, terms).item().real
    return squares


class CudaExchange:
    """On the device that is current when it is made."""

    def __init__(self, links: ExchangeLinks) -> None:
        self._device = cupy.cuda.runtime.getDevice()
        self._grid, self._columns = Grid(links.rows, _EXCHANGE_THREADS), links.columns
        self._links = [
            Replacements(*map(upload, (spin.start, spin.other, spin.ket, spin.sign)))
            for spin in (links.alpha, links.beta)
        ]
        device.keep(self)

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        with device.on_device(self._device):
            for vector, target in zip(vectors, out, strict=True):
                arguments = (*self._links, self._columns, shift, vector, target)
                _EXCHANGE.launch(self._grid, *arguments, T=out.dtype)
