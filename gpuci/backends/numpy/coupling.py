"""Rows of an operator, summed term by term over the parents that determinants share."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array, csr_array

from ...determinants import Determinants
from ...integrals import Tables
from ...runtime import progress
from ..protocol import EntryFilter
from .parents import REMOVALS, Matches, ParentJoin, row_chunks


class NumpyCoupling:
    def __init__(self, tables: Tables, bra: Determinants, ket: Determinants) -> None:
        self.shape, self.dtype = (len(bra), len(ket)), tables.dtype
        self._tables = tables
        self._joins = {removed: ParentJoin(bra, ket, removed) for removed in REMOVALS}
        self._work = sum(join.match_counts() for join in self._joins.values())
        self._twin = np.arange(len(ket)) if bra is ket else ket.index(bra)

    def count(self, selection: EntryFilter, rows: np.ndarray | None = None) -> np.ndarray:
        blocks = self._stored_blocks(selection, "counting entries", rows)
        return np.concatenate([np.diff(block.indptr) for _, block in blocks]).astype(np.int64)

    def fill(
        self, selection: EntryFilter, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray
    ) -> None:
        for chunk, block in self._stored_blocks(selection, "building the matrix"):
            span = slice(indptr[chunk.start], indptr[chunk.stop])
            indices[span], data[span] = block.indices, block.data

    def multiply(self, vectors: np.ndarray, out: np.ndarray, shift: float) -> None:
        columns = np.ascontiguousarray(vectors.T)
        for chunk, rows, terms in self._blocks(shift, "multiplying"):
            out[:, chunk] = (terms @ columns).reshape(len(rows), len(vectors)).T

    def to_dense(self, shift: float) -> np.ndarray:
        dense = np.zeros(self.shape, self.dtype)
        for chunk, _, terms in self._blocks(shift, "computing elements"):
            np.add.at(dense[chunk], terms.coords, terms.data)
        return dense

    def _stored_blocks(
        self, selection: EntryFilter, stage: str, chosen: np.ndarray | None = None
    ) -> Iterator[tuple[slice, csr_array]]:
        for chunk, rows, terms in self._blocks(selection.shift, stage, chosen):
            # Sorting by column and then by row is stable, so ⟨I|H|J⟩ and ⟨J|H|I⟩ sum alike.
            order = np.argsort(terms.row * np.int64(self.shape[1]) + terms.col, kind="stable")
            sizes = np.bincount(terms.row, minlength=len(rows))
            block = csr_array(
                (terms.data[order], terms.col[order], np.append(0, np.cumsum(sizes))), terms.shape
            )
            block.sum_duplicates()
            row = np.repeat(rows, np.diff(block.indptr))
            dropped = np.abs(block.data) <= selection.threshold
            dropped &= block.indices != self._twin[row]
            if selection.triangle:
                above = selection.triangle == "upper"
                dropped |= block.indices < row if above else block.indices > row
            block.data[dropped] = 0
            block.eliminate_zeros()
            yield chunk, block

    def _blocks(
        self, shift: float, stage: str, chosen: np.ndarray | None = None
    ) -> Iterator[tuple[slice, np.ndarray, coo_array]]:
        """Chunks of rows, with every term as an entry of its own."""
        chosen = np.arange(self.shape[0]) if chosen is None else chosen
        report = progress.reporter(stage)
        for chunk in row_chunks(np.asarray(self._work)[chosen]):
            rows = chosen[chunk]
            parts = []
            for removed, join in self._joins.items():
                matches = join.matches(rows)
                values = matches.sign * self._integrals(removed, matches)
                parts.append((values, matches.row, matches.column))
            twinned = np.flatnonzero(self._twin[rows] >= 0)
            parts.append((np.full(len(twinned), shift), twinned, self._twin[rows[twinned]]))
            values, row, column = (np.concatenate(part) for part in zip(*parts, strict=True))
            kept = values != 0
            shape = (len(rows), self.shape[1])
            yield chunk, rows, coo_array((values[kept], (row[kept], column[kept])), shape)
            report(chunk.stop / max(len(chosen), 1))

    def _integrals(self, removed: tuple[int, int], matches: Matches) -> np.ndarray:
        tables, pair = self._tables, self._tables.pair
        spin = int(removed[0] == 0)
        if sum(removed) == 1:
            return tables.h1[spin][matches.created[0], matches.annihilated[0]]
        (p, r), (q, s) = matches.created, matches.annihilated
        if removed == (1, 1):
            return tables.mixed[pair[p, q], pair[r, s]]
        return tables.same[spin][pair[p, q], pair[r, s]] - tables.same[spin][pair[p, s], pair[r, q]]
