"""Single excitations between strings, found through their (N−1)-electron strings.

A parent of a string is an (N−1)-electron string that is left when one electron is removed. Two
strings differ by a single excitation exactly if they share a parent.

A link is one entry of a single-excitation list, packed into 64 bits as in kernels/links.h: the
string that is reached (the target), the orbital or orbital pair (the index), and the sign.
"""

from dataclasses import dataclass

import numpy as np

from ..determinants import strings
from ..runtime import require_memory

INDEX_SHIFT = 31  # The lowest bit of a link's index, as in kernels/links.h.


def make_links(target: np.ndarray, index: np.ndarray, parity: np.ndarray) -> np.ndarray:
    """Pack links into uint64 words. Only the lowest bit of `parity` counts."""
    return (target | np.asarray(index, np.int64) << INDEX_SHIFT | parity << 63).view(np.uint64)


def split_links(links: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inverse of `make_links`, as int64."""
    words = links.view(np.int64)
    return words & (2**INDEX_SHIFT - 1), words >> INDEX_SHIFT & (2**32 - 1), words >> 63 & 1


def group_members(start: np.ndarray, groups: np.ndarray, nbytes: int) -> tuple[np.ndarray, ...]:
    """Pair each item i with every member j of its group, as two arrays (i, j).

    Group g has the members from start[g] to start[g + 1]. TooLargeError is raised unless `nbytes`
    for each pair fit in memory.
    """
    sizes = np.diff(start)[groups]
    require_memory(nbytes * int(sizes.sum()), "linking the strings", "use fewer strings")
    left = np.repeat(np.arange(len(groups)), sizes)
    skipped = np.repeat(start[groups] - (np.cumsum(sizes) - sizes), sizes)
    return left, skipped + np.arange(len(left))


@dataclass(frozen=True)
class Parents:
    """Strings grouped by their parents, the (N−1)-electron strings that they contain.

    Attributes
    ----------
    ids
        (strings, electrons): the parent that each removal leaves, numbered in ascending order.
    orbitals
        (strings, electrons): the orbital that it empties.
    members
        Flat indices into those arrays, sorted by parent and then by orbital.
    start
        The first member of each parent, and the number of members.
    """

    ids: np.ndarray
    orbitals: np.ndarray
    members: np.ndarray
    start: np.ndarray

    @staticmethod
    def of(rows: np.ndarray, norb: int, electrons: int) -> "Parents":
        orbitals = strings.occupied_orbitals(rows, norb, electrons)
        removed = rows[:, None] ^ strings.orbital_masks(norb)[orbitals]
        ids = strings.unique_rows(removed.reshape(-1, rows.shape[1]))[1]
        members = np.argsort(ids * norb + orbitals.ravel())
        start = np.append(0, np.cumsum(np.bincount(ids)))
        return Parents(ids.reshape(orbitals.shape), orbitals, members, start)

    def links(self, pair_index: np.ndarray) -> tuple[np.ndarray, ...]:
        """(bra, ket, pair pq, parity) of each ⟨bra|p†q|ket⟩ = (−1)^parity, sorted by bra."""
        electrons = max(self.ids.shape[1], 1)
        ids, orbitals = self.ids.ravel(), self.orbitals.ravel()
        left, right = group_members(self.start, ids, 80)
        right = self.members[right]
        (bra, bra_place), (ket, ket_place) = np.divmod(left, electrons), np.divmod(right, electrons)
        return bra, ket, pair_index[orbitals[left], orbitals[right]], (bra_place ^ ket_place) & 1
