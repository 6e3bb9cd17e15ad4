"""The sparse matrix of an operator between two lists, on the GPU (kernels/device/rows.cu).

Its rows can be counted, stored in CSR form, or multiplied by vectors without being stored.
"""

from collections.abc import Iterator
from typing import Any

import cupy
import numpy as np

from ...determinants import Determinants
from ...integrals import Tables
from ...runtime import progress
from ..pieces import piece_size
from ..protocol import Array, EntryFilter
from ..sparse import csr_index_type, stored_csr_bytes, with_csr_arrays
from . import device, pairs
from .inputs import device_list, device_tables
from .launcher import KernelFile, per_warp
from .neighbours import IndexedKinds, Neighbours
from .stored import BUNDLES, StoredMatrix, bundled
from .transfers import download, upload

_COUNTED_ROWS = 1 << 20  # Rows counted per launch; progress and Ctrl-C act between launches.
_BLOCK_ENTRIES = 1 << 25  # The most matrix entries that are written and sorted at once.

_FILE = KernelFile("rows.cu")
_ROWS, _UNSORTED, _FILTER = map(_FILE.struct, ("RowList", "UnsortedRows", "EntryFilter"))
_SELECT = _FILE.kernel("select_entries", hot=True)
_SORT = _FILE.kernel("sort_rows", hot=True, I=("i32", "i64"))
_MULTIPLY = _FILE.kernel("multiply_rows", hot=True, K=BUNDLES)


class CudaCoupling:
    """A `Coupling` on the device that is current when it is made. Kernels read its attributes."""

    def __init__(self, tables: Tables, bra: Determinants, ket: Determinants) -> None:
        self.shape, self.dtype = (len(bra), len(ket)), tables.dtype
        self._device = cupy.cuda.runtime.getDevice()
        self.tables, self.bra = device_tables(tables), device_list(bra)
        self.diagonal = pairs.diagonal(tables, bra)
        self.index = Neighbours(bra, ket, IndexedKinds.of(tables))
        self._instance = {"T": self.dtype, "W": self.bra.variant}
        device.keep(self)

    def count(self, keep: EntryFilter, rows: np.ndarray | None = None) -> np.ndarray:
        with device.on_device(self._device):
            return download(self._counts(keep, rows))

    def stored_bytes(self, entries: int) -> int:
        return stored_csr_bytes(self, entries)

    def fill(self, keep: EntryFilter, indptr: np.ndarray, indices: Array, data: Array) -> None:
        with device.on_device(self._device):
            self._fill(keep, indptr, upload(indptr), indices, data)

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        rows, grid = self.shape[0], per_warp(self.shape[0])
        with device.on_device(self._device):
            for width, group in bundled(vectors, out):
                _MULTIPLY.launch(grid, self, shift, rows, *group, **self._instance, K=width)

    def store(self, keep: EntryFilter) -> StoredMatrix:
        """Build the matrix in device memory, for repeated products, which need no sorted rows."""
        with device.on_device(self._device):
            on_host, indptr, indices, data = self._allocate(keep, np.dtype(np.int32))
            for rows in self._row_blocks(on_host):
                self._select(keep, rows, None, _UNSORTED(indptr, 0, indices, data))
            return StoredMatrix(indptr, indices, data)

    def to_device_csr(self, keep: EntryFilter) -> Any:
        """Build the matrix in canonical form, as a CSR type of `cupyx.scipy.sparse`."""
        from cupyx.scipy import sparse

        with device.on_device(self._device):
            on_host, *arrays = self._allocate(keep, None)
            self._fill(keep, on_host, *arrays)
            empty = getattr(sparse, "csr_array", sparse.csr_matrix)(self.shape, dtype=self.dtype)
            return with_csr_arrays(empty, *arrays)

    def _counts(self, keep: EntryFilter, rows: np.ndarray | None) -> Array:
        listed = None if rows is None else upload(np.ascontiguousarray(rows, np.int64))
        counts = cupy.empty(self.shape[0] if rows is None else len(rows), np.int64)
        report = progress.reporter("counting entries")
        step = piece_size(_COUNTED_ROWS, small=200)
        for first in range(0, len(counts), step):
            part = slice(first, first + step)
            chunk = _ROWS(None if listed is None else listed[part], first, len(counts[part]))
            self._select(keep, chunk, counts[part], _UNSORTED(None, 0, None, None))
            cupy.cuda.get_current_stream().synchronize()
            report((first + chunk.size) / len(counts))
        return counts

    def _allocate(self, keep: EntryFilter, index_type: np.dtype | None) -> tuple[Array, ...]:
        """The row pointers on the host and on the device, and empty columns and values."""
        indptr = cupy.zeros(self.shape[0] + 1, np.int64)
        if self.shape[0]:
            indptr[1:] = cupy.cumsum(self._counts(keep, None))
        on_host = download(indptr)
        entries = int(on_host[-1])
        if index_type is None:
            index_type = csr_index_type(self.shape, entries)
        device.require_memory(
            entries * (index_type.itemsize + self.dtype.itemsize),
            f"a sparse matrix of {self.shape[0]:,} rows and {entries:,} entries",
            "return it to the host, or work matrix-free with H @ v or solve",
        )
        return on_host, indptr, cupy.empty(entries, index_type), cupy.empty(entries, self.dtype)

    def _fill(
        self, keep: EntryFilter, indptr: np.ndarray, moved: Array, indices: Array, data: Array
    ) -> None:
        """Write the rows, a block at a time, into arrays on the host or on the device.

        `moved` is the device's copy of `indptr`.
        """
        to_host = isinstance(data, np.ndarray)
        for rows in self._row_blocks(indptr):
            span = slice(int(indptr[rows.first]), int(indptr[rows.first + rows.size]))
            size = span.stop - span.start
            scratch = cupy.empty(size, np.int32), cupy.empty(size, self.dtype)
            unsorted = _UNSORTED(moved, span.start, *scratch)
            self._select(keep, rows, None, unsorted)
            block = [cupy.empty(size, x.dtype) if to_host else x[span] for x in (indices, data)]
            _SORT.launch(per_warp(rows.size), unsorted, rows, *block, T=self.dtype, I=indices.dtype)
            if to_host:
                download(block[0], indices[span])
                download(block[1], data[span])
            del scratch, unsorted, block

    def _row_blocks(self, indptr: np.ndarray) -> Iterator[Any]:
        """Ranges of rows whose unsorted and sorted copies fit in half the free memory.

        Ranges without entries are left out. Progress is reported after each range.
        """
        entry_bytes = 2 * (12 + 2 * self.dtype.itemsize)
        most = min(piece_size(_BLOCK_ENTRIES, small=2000), int(indptr[-1]))
        most = min(most, device.available_memory(most * entry_bytes) // entry_bytes)
        report, first = progress.reporter("building the matrix"), 0
        while first < self.shape[0]:
            end = max(first + 1, int(np.searchsorted(indptr, indptr[first] + most, "right")) - 1)
            if indptr[end] > indptr[first]:
                yield _ROWS(None, first, end - first)
            report(end / self.shape[0])
            first = end

    def _select(self, keep: EntryFilter, rows: Any, counts: Array, out: Any) -> None:
        triangle = {"upper": 1, "lower": -1, None: 0}[keep.triangle]
        fields = _FILTER(keep.shift, keep.threshold, triangle)
        _SELECT.launch(per_warp(rows.size), self, fields, rows, counts, out, **self._instance)
