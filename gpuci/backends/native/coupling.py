"""The sparse matrix of an operator between two lists, through kernels/host/coupling.cpp."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from ...determinants import Determinants
from ...errors import TooLargeError
from ...integrals import Tables, pair_orbitals
from ...runtime import progress, require_memory
from ..protocol import EntryFilter
from .module import compiled

MAX_DETERMINANTS = 2**31 - 64  # A link holds a 31-bit column, and scans run a little past it.
# Determinants that share one string are searched for excitations of the other by comparing all
# pairs, if there are at most this many per pair of electrons. Larger groups get an index.
SCAN_FACTOR = 512.0
_MOST_REORDERED = 1 << 21  # The most two-electron integrals that are copied into symmetry order.


def index_lists(pattern: Any, bra: Determinants, ket: Determinants) -> Any:
    """Index two lists by their strings, so that the kernels can find the kets of each bra.

    `pattern` is a `Tables`, or has those of its attributes that say which integrals are zero.
    """
    count = len(ket) if bra is ket else len(bra) + len(ket)
    if count > MAX_DETERMINANTS:
        raise TooLargeError(
            f"{count:,} determinants pass the limit of {MAX_DETERMINANTS:,} for a sparse matrix "
            "or a list; use a smaller space"
        )
    nbytes = count * (48 + 32 * ((ket.norb + 63) // 64))
    require_memory(nbytes, f"indexing {count:,} determinants", "use a smaller space")
    return compiled().IndexedLists(pattern, bra, ket, SCAN_FACTOR)


def _in_symmetry_order(tables: Tables, rows: int) -> Any:
    """The tables with pairs of one symmetry adjacent, so that the non-zeros stay in cache."""
    if not tables.parities.any() or tables.mixed.size > min(16 * rows, _MOST_REORDERED):
        return tables
    p, q = pair_orbitals(tables.norb, tables.packed)
    order = np.argsort(tables.parities[p] ^ tables.parities[q], kind="stable")
    moved = {id(table): table[order].take(order, axis=1) for table in tables.distinct}
    return SimpleNamespace(
        h1=tables.h1,
        same=[moved[id(table)] for table in tables.same],
        mixed=moved[id(tables.mixed)],
        fields=tables.fields.take(order, axis=2),
        pair=np.argsort(order).astype(np.int32)[tables.pair],
        coupled_pairs=tables.coupled_pairs.take(order, axis=1),
        parities=tables.parities,
        same_spin_level=tables.same_spin_level,
    )


class NativeCoupling:
    """The `Coupling` of two lists."""

    def __init__(self, tables: Tables, bra: Determinants, ket: Determinants) -> None:
        self.shape, self.dtype = (len(bra), len(ket)), tables.dtype
        ordered = _in_symmetry_order(tables, len(bra))
        self._rows = compiled().Coupling(ordered, index_lists(ordered, bra, ket))

    def count(self, keep: EntryFilter, rows: np.ndarray | None = None) -> np.ndarray:
        wanted = slice(None) if rows is None else rows
        chosen, counts = np.zeros(self.shape[0], bool), np.zeros(self.shape[0], np.int64)
        chosen[wanted] = True
        report = progress.reporter("counting entries")
        self._rows.count(keep, chosen, counts, report)
        return counts[wanted]

    def fill(
        self, keep: EntryFilter, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray
    ) -> None:
        report = progress.reporter("building the matrix")
        self._rows.fill(keep, indptr, indices, data, report)

    def multiply(self, vectors: np.ndarray, out: np.ndarray, shift: float) -> None:
        report = progress.reporter("multiplying")
        self._rows.multiply(shift, vectors, out, report)
