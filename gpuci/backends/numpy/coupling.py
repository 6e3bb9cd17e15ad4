"""Matrix elements and density matrices, summed term by term in second quantisation.

An operator p†q or p†r†sq joins exactly those determinants that become equal when one or two
electrons are removed from each: those that share an (N−1)- or (N−2)-electron parent. Summing over
the shared parents needs no cases by excitation level, so this module does not use the
Slater–Condon rules, and checks the kernels that do.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from ...determinants import CIVector, Determinants, are_products, strings
from ...integrals import Tables
from ...runtime import progress, require_memory
from ..protocol import Density, EntryFilter
from ..sparse import stored_csr_bytes

# How many (α, β) electrons the terms of an operator remove.
REMOVALS = ((1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
_GATHERED = 1 << 20  # The most CI coefficients that are gathered into a temporary array.


@dataclass(frozen=True)
class Matches:
    """⟨row| created† annihilated |column⟩ = sign, for each entry of these arrays.

    `created` and `annihilated` hold one array of orbitals per removed electron: α before β and
    ascending, so that the operator is p†q, or p†r†sq with created = (p, r), annihilated = (q, s).
    """

    row: np.ndarray
    column: np.ndarray
    sign: np.ndarray
    created: list[np.ndarray]
    annihilated: list[np.ndarray]


class ParentJoin:
    """The bras and kets that share a parent, for one entry of REMOVALS."""

    def __init__(self, bra: Determinants, ket: Determinants, removed: tuple[int, int]) -> None:
        both = [ket] if bra is ket else [ket, bra]
        alpha, beta = np.vstack([d.alpha for d in both]), np.vstack([d.beta for d in both])
        up, up_orbitals, up_signs = _string_parents(alpha, ket.norb, ket.nelec[0], removed[0])
        down, down_orbitals, down_signs = _string_parents(beta, ket.norb, ket.nelec[1], removed[1])
        total, self._ways = len(up), up.shape[1] * down.shape[1]
        require_memory(
            64 * total * self._ways,
            f"the numpy backend's index of {total:,} determinants",
            "use the native backend or a smaller space",
        )
        shape = (total, up.shape[1], down.shape[1])
        keys = (up[:, :, None] * (down.max(initial=0) + 1) + down[:, None, :]).ravel()
        self._signs = np.tile(np.outer(up_signs, down_signs).ravel(), total)
        self._orbitals = [np.broadcast_to(o[:, :, None], shape).ravel() for o in up_orbitals]
        self._orbitals += [np.broadcast_to(o[:, None, :], shape).ravel() for o in down_orbitals]
        parents, ids = np.unique(keys, return_inverse=True)
        ket_ids = ids[: len(ket) * self._ways]
        self._by_parent = np.argsort(ket_ids, kind="stable")
        sizes = np.bincount(ket_ids, minlength=len(parents))
        self._first_bra = (total - len(bra)) * self._ways
        bra_ids = ids[self._first_bra :].reshape(len(bra), self._ways)
        self._starts, self._sizes = (np.cumsum(sizes) - sizes)[bra_ids], sizes[bra_ids]

    def match_counts(self) -> np.ndarray:
        return self._sizes.sum(axis=1)

    def matches(self, rows: np.ndarray) -> Matches:
        """The matches of these bra rows; `Matches.row` counts within `rows`."""
        sizes = self._sizes[rows].ravel()
        offsets = self._starts[rows].ravel() - (np.cumsum(sizes) - sizes)
        right = self._by_parent[np.repeat(offsets, sizes) + np.arange(sizes.sum())]
        own = (self._first_bra + rows[:, None] * self._ways + np.arange(self._ways)).ravel()
        return Matches(
            row=np.repeat(np.arange(len(rows)), self._sizes[rows].sum(axis=1)),
            column=right // max(self._ways, 1),
            sign=np.repeat(self._signs[own], sizes) * self._signs[right],
            created=[np.repeat(orbitals[own], sizes) for orbitals in self._orbitals],
            annihilated=[orbitals[right] for orbitals in self._orbitals],
        )


def row_chunks(work: np.ndarray, budget: int = 1 << 18) -> Iterator[slice]:
    """Consecutive ranges of rows whose `work` sums to about `budget`."""
    cuts = np.flatnonzero(np.diff(np.cumsum(work + 1) // budget)) + 1
    for start, stop in itertools.pairwise([0, *cuts.tolist(), len(work)]):
        yield slice(start, stop)


def _string_parents(
    rows: np.ndarray, norb: int, electrons: int, removed: int
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """For each string and way to remove electrons: the parent's id, the orbitals, the sign."""
    first, ids = strings.unique_rows(rows)
    ways = list(itertools.combinations(range(electrons), removed))
    places = np.array(ways, np.int64).reshape(len(ways), removed)
    occupied = strings.occupied_orbitals(rows[first], norb, electrons).astype(np.int16)
    orbitals = [occupied[:, place] for place in places.T]
    parents = np.repeat(rows[first][:, None], len(ways), axis=1)
    for orbital in orbitals:
        parents ^= strings.orbital_masks(norb)[orbital]
    parent_ids = strings.unique_rows(parents.reshape(-1, rows.shape[1]))[1]
    signs = (1 - 2 * (places.sum(axis=1) % 2)).astype(np.int8)
    return parent_ids.reshape(len(first), len(ways))[ids], [o[ids] for o in orbitals], signs


class NumpyCoupling:
    """The `Coupling` of two lists."""

    def __init__(self, tables: Tables, bra: Determinants, ket: Determinants) -> None:
        self.shape, self.dtype = (len(bra), len(ket)), tables.dtype
        self._tables = tables
        self._joins = {removed: ParentJoin(bra, ket, removed) for removed in REMOVALS}
        self._work = sum(join.match_counts() for join in self._joins.values())
        self._twin = np.arange(len(ket)) if bra is ket else ket.index(bra)

    def count(self, keep: EntryFilter, rows: np.ndarray | None = None) -> np.ndarray:
        blocks = self._stored_blocks(keep, "counting entries", rows)
        return np.concatenate([np.diff(block.indptr) for _, block in blocks]).astype(np.int64)

    def stored_bytes(self, entries: int) -> int:
        return stored_csr_bytes(self, entries)

    def fill(
        self, keep: EntryFilter, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray
    ) -> None:
        for chunk, block in self._stored_blocks(keep, "building the matrix"):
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
        self, keep: EntryFilter, stage: str, chosen: np.ndarray | None = None
    ) -> Iterator[tuple[slice, csr_array]]:
        for chunk, rows, terms in self._blocks(keep.shift, stage, chosen):
            # Sorting by column and then by row is stable, so ⟨I|H|J⟩ and ⟨J|H|I⟩ sum alike.
            order = np.argsort(terms.row * np.int64(self.shape[1]) + terms.col, kind="stable")
            sizes = np.bincount(terms.row, minlength=len(rows))
            indptr = np.append(0, np.cumsum(sizes))
            block = csr_array((terms.data[order], terms.col[order], indptr), terms.shape)
            block.sum_duplicates()
            row = np.repeat(rows, np.diff(block.indptr))
            dropped = np.abs(block.data) <= keep.threshold
            dropped &= block.indices != self._twin[row]
            if keep.triangle:
                above = keep.triangle == "upper"
                dropped |= block.indices < row if above else block.indices > row
            block.data[dropped] = 0
            block.eliminate_zeros()
            yield chunk, block

    def _blocks(
        self, shift: float, stage: str, chosen: np.ndarray | None = None
    ) -> Iterator[tuple[slice, np.ndarray, coo_array]]:
        """Yield the matrix in chunks of rows, with each term of the operator as its own entry."""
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


def compute_density(bra: CIVector, ket: CIVector, particles: int) -> Density:
    """Do the work of `Backend.density`."""
    norb = ket.dets.norb
    couples = math.comb(norb, 2) if particles == 2 else 0
    shapes = (2, norb, norb), (2, couples, couples), (norb if particles == 2 else 0,) * 4
    result = Density(*map(np.zeros, shapes))
    (_add_products if are_products(bra, ket) else _add_lists)(result, bra, ket, particles)
    return result


def _add_lists(result: Density, bra: CIVector, ket: CIVector, particles: int) -> None:
    left, right = bra.vector[:, None], ket.vector[:, None]
    for count in range(1, particles + 1):
        for spin, removed in enumerate([(count, 0), (0, count)]):
            for rows, matches in _matches(bra.dets, ket.dets, removed):
                _add_one_spin(result, spin, matches, _weights(left[rows], right, matches))
    if particles == 2:
        for rows, matches in _matches(bra.dets, ket.dets, (1, 1)):
            (p, r), (q, s) = matches.created, matches.annihilated
            np.add.at(result.mixed, (p, q, r, s), _weights(left[rows], right, matches))


def _add_products(result: Density, bra: CIVector, ket: CIVector, particles: int) -> None:
    (*bras, left), (*kets, right) = bra.factors(), ket.factors()
    for spin, (x, y) in enumerate([(left, right), (left.T, right.T)]):
        found = kets[1 - spin].index(bras[1 - spin])
        x, y = x.compress(found >= 0, axis=1), y.take(found[found >= 0], axis=1)
        for count in range(1, particles + 1):
            for rows, matches in _matches(bras[spin], kets[spin], (count, 0)):
                _add_one_spin(result, spin, matches, _weights(x[rows], y, matches))
    if particles == 2:
        alpha, beta = (
            ParentJoin(b, k, (1, 0)).matches(np.arange(len(b)))
            for b, k in zip(bras, kets, strict=True)
        )
        for p, q in np.unique([*alpha.created, *alpha.annihilated], axis=1).T:
            own = (alpha.created[0] == p) & (alpha.annihilated[0] == q)
            x = np.ascontiguousarray(left[alpha.row[own]].T * alpha.sign[own])
            y = np.ascontiguousarray(right[alpha.column[own]].T)
            np.add.at(result.mixed[p, q], (*beta.created, *beta.annihilated), _weights(x, y, beta))


def _matches(
    bra: Determinants, ket: Determinants, removed: tuple[int, int]
) -> Iterator[tuple[slice, Matches]]:
    join = ParentJoin(bra, ket, removed)
    for rows in row_chunks(join.match_counts()):
        yield rows, join.matches(np.arange(rows.start, rows.stop))


def _weights(left: np.ndarray, right: np.ndarray, matches: Matches) -> np.ndarray:
    """The signed dot product of each match's row of `left` with its row of `right`."""
    weights = np.empty(len(matches.row))
    step = _GATHERED // max(1, left.shape[1]) + 1
    for start in range(0, len(weights), step):
        part = slice(start, start + step)
        weights[part] = np.einsum("ij,ij->i", left[matches.row[part]], right[matches.column[part]])
    return weights * matches.sign


def _add_one_spin(result: Density, spin: int, matches: Matches, weights: np.ndarray) -> None:
    if len(matches.created) == 1:
        np.add.at(result.one[spin], (*matches.created, *matches.annihilated), weights)
    else:
        both = matches.created, matches.annihilated
        couples = tuple(high.astype(int) * (high - 1) // 2 + low for low, high in both)
        np.add.at(result.same[spin], couples, weights)
