"""Pairs of determinants that become equal when one or two electrons are removed from each.

An operator p†q or p†r†sq joins exactly these pairs, so no case analysis by level is needed.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...determinants import Determinants, strings
from ...runtime.memory import require_memory

# How many (α, β) electrons the terms of an operator remove.
REMOVALS = ((1, 0), (0, 1), (2, 0), (0, 2), (1, 1))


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
    """The matches between two lists for one entry of REMOVALS."""

    def __init__(self, bra: Determinants, ket: Determinants, removed: tuple[int, int]) -> None:
        both = [ket] if bra is ket else [ket, bra]
        spins = [
            _string_parents(np.vstack(lists), ket.norb, electrons, count)
            for lists, electrons, count in zip(
                ([d.alpha for d in both], [d.beta for d in both]), ket.nelec, removed, strict=True
            )
        ]
        (up, up_orbitals, up_signs), (down, down_orbitals, down_signs) = spins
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
