"""Where the determinants of a symmetry block of a product space lie in a CI vector.

The label of a string is its symmetry, and a class is the set of one spin's strings with one label.
"""

from dataclasses import dataclass

import numpy as np

from ..determinants import Determinants, trusted_list
from ..determinants.strings import electron_counts, to_bits


def one_spin_list(strings: np.ndarray, norb: int, spin: int) -> Determinants:
    """The strings as determinants with no electron of the other spin."""
    empty, count = np.zeros_like(strings), int(electron_counts(strings[:1]).sum())
    if spin:
        return trusted_list(empty, strings, norb, (0, count))
    return trusted_list(strings, empty, norb, (count, 0))


def string_labels(strings: np.ndarray, parities: np.ndarray) -> np.ndarray:
    """The symmetry label of each string: the XOR of `parities` over its occupied orbitals."""
    occupied = to_bits(strings, len(parities))
    return np.bitwise_xor.reduce(np.where(occupied, parities, np.uint64(0)), axis=1)


@dataclass(frozen=True, eq=False)
class StringClasses:
    """The strings of one spin, renumbered so that those of each class are adjacent.

    Attributes
    ----------
    order
        The position in the product space of each renumbered string.
    labels
        The label of each class, ascending.
    start
        The first string of each class, and the number of strings.
    """

    order: np.ndarray
    labels: np.ndarray
    start: np.ndarray

    @staticmethod
    def of(order: np.ndarray, labels: np.ndarray) -> "StringClasses":
        """Make the classes from the labels in the space's order, and an order that sorts them."""
        distinct, first = np.unique(labels[order], return_index=True)
        return StringClasses(order, distinct, np.append(first, len(order)))


class Layout:
    """A symmetry block as rows of the matrix C, one for each α string.

    A row covers the one class of β strings that gives its determinants the block's label.

    Under spin flip both spins have the same numbering, and a row stores only the β strings up
    to its own (for -1: below its own).

    Attributes
    ----------
    first, columns
        The first β string of each row, and how many there are.
    width
        How many of those are stored.
    offset
        Where each row starts in a vector; the last entry is the size.
    """

    def __init__(self, alpha: StringClasses, beta: StringClasses, label: int, flip: int) -> None:
        self.alpha, self.beta, self.flip = alpha, beta, flip
        wanted = np.repeat(alpha.labels ^ np.uint64(label), np.diff(alpha.start))
        self.first = beta.start[np.searchsorted(beta.labels, wanted, "left")]
        self.columns = beta.start[np.searchsorted(beta.labels, wanted, "right")] - self.first
        self.width = self.columns
        if flip:
            below = np.arange(len(wanted)) + (flip > 0) - self.first
            self.width = np.clip(below, 0, self.columns)
        self.offset = np.append(0, np.cumsum(self.width))
        self.size = int(self.offset[-1])

    def strings(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The renumbered α and β string of each coordinate."""
        row = np.searchsorted(self.offset, coordinates, "right") - 1
        return row, self.first[row] + (coordinates - self.offset[row])

    def positions(self, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The position in the whole space of each determinant with these renumbered strings."""
        return self.alpha.order[alpha] * len(self.beta.order) + self.beta.order[beta]

    def rows(self, coordinates: np.ndarray) -> np.ndarray:
        return self.positions(*self.strings(np.asarray(coordinates, np.int64)))
