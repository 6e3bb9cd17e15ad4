"""Assembly of a canonical CSR matrix from a backend's rows, within the memory there is."""

import numpy as np
from scipy.sparse import csr_array

from ..errors import Remedy
from ..runtime.memory import available_memory, require_memory
from .protocol import Coupling, EntryFilter

_SAMPLED_ROWS = 256
_COUNTED_AT_ONCE = 1 << 20  # Larger matrices are sized from a sample first, to refuse quickly.
_NARROW_LIMIT = np.iinfo(np.int32).max


def build_csr(coupling: Coupling, selection: EntryFilter) -> csr_array:
    if coupling.shape[0] > _COUNTED_AT_ONCE:
        # The exact count decides the cases that sampling error could.
        _require_matrix(coupling, estimate_entries(coupling, selection), margin=2)
    counts = coupling.count(selection)
    entries = int(counts.sum())
    _require_matrix(coupling, entries)
    index_type = csr_index_type(coupling.shape, entries)
    indptr = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=indptr[1:])
    indices, data = np.empty(entries, index_type), np.empty(entries, coupling.dtype)
    coupling.fill(selection, indptr, indices, data)
    # The constructor would scan the indices, and copy them if it prefers another width.
    matrix = csr_array(coupling.shape, dtype=coupling.dtype)
    matrix.indptr, matrix.indices, matrix.data = indptr.astype(index_type), indices, data
    matrix.has_canonical_format = True
    return matrix


def estimate_entries(coupling: Coupling, selection: EntryFilter) -> int:
    """The number of stored entries, from a seeded sample of rows."""
    rows = coupling.shape[0]
    if rows <= _SAMPLED_ROWS:
        return int(coupling.count(selection).sum())
    edges = np.linspace(0, rows, _SAMPLED_ROWS + 1).astype(np.int64)
    sample = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    return int(coupling.count(selection, sample) @ np.diff(edges))


def csr_index_type(shape: tuple[int, int], entries: int) -> np.dtype:
    return np.dtype(np.int32 if max(*shape, entries) <= _NARROW_LIMIT else np.int64)


def csr_bytes(shape: tuple[int, int], entries: int, dtype: np.dtype) -> int:
    index = csr_index_type(shape, entries).itemsize
    return entries * (dtype.itemsize + index) + (shape[0] + 1) * index


def _require_matrix(coupling: Coupling, entries: int, margin: float = 1) -> None:
    size = csr_bytes(coupling.shape, entries, coupling.dtype)
    if margin == 1 or size > margin * available_memory():
        require_memory(
            size,
            f"a sparse matrix of {coupling.shape[0]:,} rows and {entries:,} entries",
            Remedy.SMALLER_MATRIX,
        )
