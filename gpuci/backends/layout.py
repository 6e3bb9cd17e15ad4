"""Where the determinants of a symmetry block of a product space lie in a vector."""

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
    """The XOR of `parities` over each string's electrons."""
    occupied = to_bits(strings, len(parities))
    return np.bitwise_xor.reduce(np.where(occupied, parities, np.uint64(0)), axis=1)


@dataclass(frozen=True, eq=False)
class StringClasses:
    """The strings of one spin, renumbered so that those of one label, a class, are adjacent.

    Attributes
    ----------
    order
        The caller's position of each renumbered string.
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
        """From an order that sorts `labels`, which are given for the caller's positions."""
        distinct, first = np.unique(labels[order], return_index=True)
        return StringClasses(order, distinct, np.append(first, len(order)))


class Layout:
    """A block as rows, one per α string, each over the one class of β strings that fits it.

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
        """The place in the whole space of renumbered strings."""
        return self.alpha.order[alpha] * len(self.beta.order) + self.beta.order[beta]

    def rows(self, coordinates: np.ndarray) -> np.ndarray:
        return self.positions(*self.strings(np.asarray(coordinates, np.int64)))
