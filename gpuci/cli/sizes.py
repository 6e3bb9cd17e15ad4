"""What a space would cost, found without building it."""

import math
from dataclasses import dataclass

import numpy as np

from ..backends.protocol import Selection
from ..determinants import Determinants, ProductSpace
from ..errors import TooLargeError
from ..factored import is_factored
from ..hamiltonian import Hamiltonian
from ..integrals import Integrals
from ..pairs import excitations, matrix_elements
from ..solver import estimate_memory
from ..spaces import excitation_count, excitation_space
from ..sparse import csr_bytes, estimate_entries
from ..strings import word_count

_MOST_SAMPLES = 48
_ELEMENTS_PER_ESTIMATE = 500_000
_LONGEST_ROW = 5_000_000
_LARGEST_LISTED = 4_000_000


@dataclass(frozen=True)
class Size:
    """A space's dimension, the estimated entries of its matrix, and whether it needs no list."""

    dimension: int
    entries: int | None
    factored: bool

    def matrix_bytes(self, ints: Integrals) -> int | None:
        shape = (self.dimension, self.dimension)
        return None if self.entries is None else csr_bytes(shape, self.entries, ints.tables.dtype)

    def build_bytes(self, ints: Integrals) -> int | None:
        matrix = self.matrix_bytes(ints)
        return None if matrix is None else matrix + self._list_bytes(ints)

    def solve_bytes(self, ints: Integrals, nroots: int) -> tuple[int, int]:
        """The least that a solve needs, and the most that it takes when memory is free."""
        least, most = estimate_memory(
            self.dimension, min(nroots, self.dimension), ints.tables.dtype
        )
        if self.factored:
            return least, most
        listed = self._list_bytes(ints)
        return least + listed, most + listed + (self.matrix_bytes(ints) or 0)

    def _list_bytes(self, ints: Integrals) -> int:
        """The strings, the native backend's index of them, and the counts of a build."""
        return self.dimension * (64 + 48 * word_count(ints.norb))


def size_of_list(ints: Integrals, dets: Determinants, backend: str) -> Size:
    entries = None
    if not isinstance(dets, ProductSpace) or len(dets) <= _LARGEST_LISTED:
        coupling = Hamiltonian(ints, dets, backend=backend)._coupling
        entries = estimate_entries(coupling, Selection(ints.core))
    return Size(len(dets), entries, is_factored(dets))


def size_of_space(
    ints: Integrals, reference: Determinants, level: int | None, backend: str
) -> Size:
    """For the space within `level` of `reference`, or for full CI, from a few of its rows."""
    norb, nelec = reference.norb, reference.nelec
    factored = level is None and all(0 < count < norb for count in nelec)
    level = sum(nelec) if level is None else level
    dimension, row_length = excitation_count(norb, nelec, level), excitation_count(norb, nelec, 2)
    if row_length > _LONGEST_ROW:
        return Size(dimension, None, factored)
    samples = min(_MOST_SAMPLES, max(1, _ELEMENTS_PER_ESTIMATE // row_length))
    entries = 0
    try:
        for row in _random_members(reference, level, samples):
            columns = excitation_space(row, level=2)
            inside = excitations(reference, columns, backend=backend).level <= level
            elements = matrix_elements(ints, row, columns, backend=backend)
            entries += int(np.count_nonzero(elements[inside]))
    except TooLargeError:
        return Size(dimension, None, factored)
    return Size(dimension, dimension * entries // samples, factored)


def _random_members(reference: Determinants, level: int, count: int) -> list[Determinants]:
    """Determinants within `level`, with each pair of α and β levels in its due share."""
    norb, rng = reference.norb, np.random.default_rng(0)
    up, down = (
        [math.comb(n, k) * math.comb(norb - n, k) for k in range(min(n, norb - n) + 1)]
        for n in reference.nelec
    )
    sizes = {(a, b): x * y for a, x in enumerate(up) for b, y in enumerate(down) if a + b <= level}
    total, pairs = sum(sizes.values()), list(sizes)
    shares = np.cumsum([size / total for size in sizes.values()])
    members = []
    for choice in np.searchsorted(shares, (np.arange(count) + 0.5) / count):
        spins = []
        for (filled,), moved in zip(reference.to_occupations(), pairs[choice], strict=True):
            empty = np.setdiff1d(np.arange(norb), filled)
            spins.append([[*rng.permutation(filled)[moved:], *rng.permutation(empty)[:moved]]])
        members.append(Determinants.from_occupations(spins[0], spins[1], norb))
    return members
