"""Sparse rows on the device: count, scan, fill and multiply."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cupy
import numpy as np

from ...determinants import Determinants
from ...integrals import Tables
from ...runtime import progress
from ..pieces import piece_size
from ..protocol import Array, EntryFilter
from ..sparse import csr_index_type
from . import device, pairs
from .inputs import DETERMINANTS, TABLES, device_list, device_tables
from .launcher import SCALARS, WORDS, Kernel, per_warp
from .neighbours import NEIGHBOURS, Neighbours, Reach
from .signatures import Struct
from .stored import BUNDLES, PRODUCT_PARAMETERS, StoredMatrix, bundled
from .transfers import download, upload

_COUNTED_ROWS = 1 << 20  # Per launch, so that progress shows and Ctrl-C is heard.
_BLOCK_ENTRIES = 1 << 25

_COUPLING = Struct(
    "Coupling<T>", tables=TABLES, index=NEIGHBOURS, bra=DETERMINANTS, diagonal="const T*"
)
_ROWS = Struct("RowList", listed="const i64*?", first="i64", size="i64")
_UNSORTED = Struct(
    "UnsortedRows<T>", indptr="const i64*?", skipped="i64", columns="i32*?", values="T*?"
)
_SELECT = Kernel(
    "rows.cu",
    "select_entries",
    templates={"T": SCALARS, "W": WORDS},
    parameters={
        "coupling": _COUPLING,
        "selection": Struct("EntryFilter", shift="double", threshold="double", triangle="i32"),
        "rows": _ROWS,
        "counts": "i64*?",
        "out": _UNSORTED,
    },
    hot=True,
)
_SORT = Kernel(
    "rows.cu",
    "sort_rows",
    templates={"T": SCALARS, "I": ("i32", "i64")},
    parameters={"from": _UNSORTED, "rows": _ROWS, "indices": "I*", "data": "T*"},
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


class _Rows(NamedTuple):
    listed: Array
    first: int
    size: int


class _Unsorted(NamedTuple):
    indptr: Array = None
    skipped: int = 0
    columns: Array = None
    values: Array = None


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

    def count(self, selection: EntryFilter, rows: np.ndarray | None = None) -> np.ndarray:
        with device.on_device(self._device):
            return download(self._counts(selection, rows))

    def fill(self, selection: EntryFilter, indptr: np.ndarray, indices: Array, data: Array) -> None:
        with device.on_device(self._device):
            self._fill(selection, indptr, upload(indptr), indices, data)

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        rows = self.shape[0]
        with device.on_device(self._device):
            for width, group in bundled(vectors, out):
                _MULTIPLY.launch(
                    per_warp(rows), self, shift, rows, *group, **self._instance, K=width
                )

    def store(self, selection: EntryFilter) -> StoredMatrix:
        """The matrix for repeated products. It never visits the host."""
        with device.on_device(self._device):
            return StoredMatrix(*self._build(selection, np.dtype(np.int32)))

    def to_device_csr(self, selection: EntryFilter) -> Any:
        """The canonical matrix, of `cupyx.scipy.sparse`."""
        from cupyx.scipy import sparse

        with device.on_device(self._device):
            indptr, indices, data = self._build(selection, None)
            # The constructor would scan the indices, and copy them if it prefers another width.
            matrix = getattr(sparse, "csr_array", sparse.csr_matrix)(self.shape, dtype=self.dtype)
            matrix.indptr = indptr.astype(indices.dtype, copy=False)
            matrix.indices, matrix.data = indices, data
            matrix.has_canonical_format = True
            return matrix

    def _counts(self, selection: EntryFilter, rows: np.ndarray | None) -> Array:
        listed = None if rows is None else upload(np.ascontiguousarray(rows, np.int64))
        counts = cupy.empty(self.shape[0] if rows is None else len(rows), np.int64)
        report = progress.reporter("counting entries")
        step = piece_size(_COUNTED_ROWS, small=200)
        for first in range(0, len(counts), step):
            part = slice(first, first + step)
            chunk = _Rows(None if listed is None else listed[part], first, len(counts[part]))
            self._select(selection, chunk, counts[part], _Unsorted())
            cupy.cuda.get_current_stream().synchronize()
            report((first + chunk.size) / len(counts))
        return counts

    def _build(
        self, selection: EntryFilter, index_type: np.dtype | None
    ) -> tuple[Array, Array, Array]:
        indptr = cupy.zeros(self.shape[0] + 1, np.int64)
        if self.shape[0]:
            indptr[1:] = cupy.cumsum(self._counts(selection, None))
        on_host = download(indptr)
        entries = int(on_host[-1])
        if index_type is None:
            index_type = csr_index_type(self.shape, entries)
        device.require_memory(
            entries * (index_type.itemsize + self.dtype.itemsize),
            f"a sparse matrix of {self.shape[0]:,} rows and {entries:,} entries",
            "return it to the host, or work matrix-free with H @ v or solve",
        )
        indices, data = cupy.empty(entries, index_type), cupy.empty(entries, self.dtype)
        self._fill(selection, on_host, indptr, indices, data)
        return indptr, indices, data

    def _fill(
        self, selection: EntryFilter, indptr: np.ndarray, moved: Array, indices: Array, data: Array
    ) -> None:
        """In blocks of rows. `moved` is `indptr` on the device; the outputs may be anywhere."""
        report, to_host = progress.reporter("building the matrix"), isinstance(data, np.ndarray)
        for first, end in self._row_blocks(indptr):
            span, rows = (
                slice(int(indptr[first]), int(indptr[end])),
                _Rows(None, first, end - first),
            )
            if size := span.stop - span.start:
                scratch = cupy.empty(size, np.int32), cupy.empty(size, self.dtype)
                unsorted = _Unsorted(moved, span.start, *scratch)
                self._select(selection, rows, None, unsorted)
                block = [cupy.empty(size, x.dtype) if to_host else x[span] for x in (indices, data)]
                _SORT.launch(
                    per_warp(rows.size), unsorted, rows, *block, T=self.dtype, I=indices.dtype
                )
                if to_host:
                    download(block[0], indices[span])
                    download(block[1], data[span])
                del scratch, unsorted, block
            report(end / self.shape[0])

    def _row_blocks(self, indptr: np.ndarray) -> Iterator[tuple[int, int]]:
        """Ranges of rows whose unsorted and sorted copies fit in half the free memory."""
        entry_bytes, room = (
            2 * (12 + 2 * self.dtype.itemsize),
            min(piece_size(_BLOCK_ENTRIES, small=2000), int(indptr[-1])),
        )
        room = min(room, device.available_memory(room * entry_bytes) // entry_bytes)
        first = 0
        while first < self.shape[0]:
            end = max(first + 1, int(np.searchsorted(indptr, indptr[first] + room, "right")) - 1)
            yield first, end
            first = end

    def _select(self, selection: EntryFilter, rows: _Rows, counts: Array, out: _Unsorted) -> None:
        triangle = {"upper": 1, "lower": -1, None: 0}[selection.triangle]
        fields = _Selection(selection.shift, selection.threshold, triangle)
        _SELECT.launch(per_warp(rows.size), self, fields, rows, counts, out, **self._instance)
