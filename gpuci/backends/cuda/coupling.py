"""Sparse rows on the device: count, scan, fill and multiply."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cupy
import numpy as np

from ... import progress
from ...determinants import Determinants
from ...tables import Tables
from ..protocol import Array, Selection
from ..sparse import csr_index_type
from . import device, pairs
from .inputs import DETERMINANTS, TABLES, device_list, device_tables
from .launcher import SCALARS, WORDS, Kernel, per_thread, per_warp
from .neighbours import NEIGHBOURS, Neighbours, Reach
from .signatures import Struct
from .stored import BUNDLES, PRODUCT_PARAMETERS, StoredMatrix, bundled
from .transfers import download, upload

_COUNTED_ROWS = 1 << 20  # Per launch, so that progress shows and Ctrl-C is heard.
_BLOCK_ENTRIES = 1 << 25

_COUPLING = Struct(
    "Coupling<T>", tables=TABLES, index=NEIGHBOURS, bra=DETERMINANTS, diagonal="const T*"
)
_UNSORTED = Struct(
    "UnsortedRows<T>", starts="const i64*?", keys="u64*?", values="T*?", first_row="i64"
)
_SELECT = Kernel(
    "rows.cu",
    "select_entries",
    templates={"T": SCALARS, "W": WORDS},
    parameters={
        "coupling": _COUPLING,
        "selection": Struct("Selection", shift="double", threshold="double", triangle="i32"),
        "rows": device.ROW_LIST,
        "counts": "i64*?",
        "out": _UNSORTED,
    },
    hot=True,
)
_GATHER = Kernel(
    "rows.cu",
    "gather_entries",
    templates={"T": SCALARS, "I": ("i32", "i64")},
    parameters={
        "from": _UNSORTED,
        "order": "const i64*",
        "size": "i64",
        "indices": "I*",
        "data": "T*",
    },
    hot=True,
)
_MULTIPLY = Kernel(
    "rows.cu",
    "multiply_rows",
    templates={"T": SCALARS, "W": WORDS, "K": BUNDLES},
    parameters={"coupling": _COUPLING, **PRODUCT_PARAMETERS},
    hot=True,
)


class _Selection(NamedTuple):
    shift: float
    threshold: float
    triangle: int


class _Unsorted(NamedTuple):
    starts: Array = None
    keys: Array = None
    values: Array = None
    first_row: int = 0


class CudaCoupling:
    """On the device that is current when it is made."""

    def __init__(self, tables: Tables, bra: Determinants, ket: Determinants) -> None:
        self.shape, self.dtype = (len(bra), len(ket)), tables.dtype
        self._device = cupy.cuda.runtime.getDevice()
        self.tables, self.bra = device_tables(tables), device_list(bra)
        self.diagonal = pairs.diagonal(tables, bra)
        self.index = Neighbours(bra, ket, Reach.of(tables))
        self._instance = {"T": self.dtype, "W": self.bra.variant}
        device.keep(self)

    def count(self, selection: Selection, rows: np.ndarray | None = None) -> np.ndarray:
        rows = np.arange(self.shape[0]) if rows is None else np.asarray(rows, np.int64)
        counts, report = np.empty(len(rows), np.int64), progress.reporter("counting entries")
        with device.on_device(self._device):
            for start in range(0, len(rows), _COUNTED_ROWS):
                chunk = rows[start : start + _COUNTED_ROWS]
                order = device.longest_first(self.index.visits[chunk])
                found = cupy.empty(len(chunk), np.int64)
                self._select(selection, chunk[order], found, _Unsorted())
                counts[start + order] = download(found)
                report((start + len(chunk)) / len(rows))
        return counts

    def fill(self, selection: Selection, indptr: np.ndarray, indices: Array, data: Array) -> None:
        """As the protocol says, in blocks of rows; the two outputs may also be on the device."""
        report = progress.reporter("building the matrix")
        with device.on_device(self._device):
            for first, end in self._row_blocks(indptr):
                span = slice(indptr[first], indptr[end])
                self._fill_block(
                    selection, first, indptr[first : end + 1], indices[span], data[span]
                )
                report(end / self.shape[0])

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        rows = self.index.rows
        with device.on_device(self._device):
            for width, group in bundled(vectors, out):
                grid = per_warp(rows.size)
                _MULTIPLY.launch(grid, self, shift, rows, *group, **self._instance, K=width)

    def store(self, selection: Selection) -> StoredMatrix:
        """The matrix for repeated products. It never visits the host."""
        with device.on_device(self._device):
            return StoredMatrix(*self._build(selection, np.dtype(np.int32)))

    def to_device_csr(self, selection: Selection) -> Any:
        """The canonical matrix, of `cupyx.scipy.sparse`."""
        from cupyx.scipy import sparse

        with device.on_device(self._device):
            indptr, indices, data = self._build(selection, None)
            # The constructor would scan the indices, and copy them if it prefers another width.
            matrix = getattr(sparse, "csr_array", sparse.csr_matrix)(self.shape, dtype=self.dtype)
            matrix.indptr = upload(indptr.astype(indices.dtype))
            matrix.indices, matrix.data = indices, data
            matrix.has_canonical_format = True
            return matrix

    def _build(
        self, selection: Selection, index_type: np.dtype | None
    ) -> tuple[np.ndarray, Array, Array]:
        indptr = np.append(0, np.cumsum(self.count(selection)))
        entries = int(indptr[-1])
        if index_type is None:
            index_type = csr_index_type(self.shape, entries)
        device.require_memory(
            entries * (index_type.itemsize + self.dtype.itemsize),
            f"a sparse matrix of {self.shape[0]:,} rows and {entries:,} entries",
            "return it to the host, or work matrix-free with H @ v or solve",
        )
        indices, data = cupy.empty(entries, index_type), cupy.empty(entries, self.dtype)
        self.fill(selection, indptr, indices, data)
        return indptr, indices, data

    def _row_blocks(self, indptr: np.ndarray) -> Iterator[tuple[int, int]]:
        """Ranges of rows that can be sorted in half the free memory."""
        entry_bytes = 16 + 2 * self.dtype.itemsize + device.SORT_BYTES
        room = min(_BLOCK_ENTRIES, device.available_memory() // (2 * entry_bytes))
        first = 0
        while first < self.shape[0]:
            end = int(np.searchsorted(indptr, indptr[first] + room, side="right")) - 1
            end = max(first + 1, min(end, first + room))
            yield first, end
            first = end

    def _fill_block(
        self, selection: Selection, first: int, indptr: np.ndarray, indices: Array, data: Array
    ) -> None:
        size = len(data)
        if not size:
            return
        keys, values = cupy.empty(size, np.uint64), cupy.empty(size, self.dtype)
        unsorted = _Unsorted(upload(indptr - indptr[0]), keys, values, first)
        rows = first + device.longest_first(self.index.visits[first : first + len(indptr) - 1])
        self._select(selection, rows, None, unsorted)
        order = device.sort_order(keys)
        to_host = isinstance(data, np.ndarray)
        outputs = [cupy.empty(size, a.dtype) if to_host else a for a in (indices, data)]
        _GATHER.launch(
            per_thread(size), unsorted, order, size, *outputs, T=self.dtype, I=indices.dtype
        )
        if to_host:
            download(outputs[0], indices)
            download(outputs[1], data)

    def _select(
        self, selection: Selection, rows: np.ndarray, counts: Array, out: _Unsorted
    ) -> None:
        triangle = {"upper": 1, "lower": -1, None: 0}[selection.triangle]
        fields = _Selection(selection.shift, selection.threshold, triangle)
        listed = device.RowList(upload(rows))
        _SELECT.launch(per_warp(len(rows)), self, fields, listed, counts, out, **self._instance)
