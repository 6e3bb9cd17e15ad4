"""How memory is shared between the subspace and a stored matrix."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..backends.protocol import Backend
from ..determinants.configurations import is_full
from ..determinants.strings import word_count
from ..errors import TooLargeError
from ..hamiltonian.distributed.rows import JOINED_AT_ONCE
from ..runtime.memory import format_bytes, require_memory

_DENSE = 400
_DENSE_PER_ROOT = 12
_DENSE_MATRICES = 6  # Alive at once while a matrix is built and diagonalised.
_LINK_BYTES = 80  # While the single replacements of strings are sorted.
_SHARE = 0.9  # Of the available memory.
_AMPLE = 16 << 20  # Assumed to be there, since looking takes as long as a tiny solve.


@dataclass(frozen=True)
class Shape:
    """What the memory of a solve depends on.

    Attributes
    ----------
    size, sector
        The dimension of the space, and of its largest sector.
    iterates_spin
        Whether S² is applied in every step.
    ranks
        The processes that share the vectors.
    guesses
        The start vectors that the caller gives.
    most_rows
        Those of the rank that has most, if that is known to be above an equal share.
    undivided
        Bytes that each of several ranks needs, however many there are.
    resumable
        Whether the last step is kept for a checkpoint.
    list_norb
        The orbitals of a list whose index is not yet built; otherwise 0.
    exchanges
        The mean number of entries in a row of S², if a list needs that matrix.
    """

    size: int
    sector: int
    nroots: int
    itemsize: int
    iterates_spin: bool = False
    ranks: int = 1
    resumable: bool = False
    guesses: int = 0
    most_rows: int = 0
    undivided: int = 0
    list_norb: int = 0
    exchanges: float = 0

    def shared(self, ranks: int, norb: int, nelec: tuple[int, int], factored: bool) -> "Shape":
        """The shape for one of several ranks."""
        if ranks == 1:
            return self
        undivided = 0
        if not factored:
            undivided = (min(self.nroots, JOINED_AT_ONCE) + 2) * self.size * self.itemsize
        elif is_full(self.size, norb, nelec):  # The tables of sampled strings are far smaller.
            for n in set(nelec):
                singles, doubles = n * (norb - n), math.comb(n, 2) * math.comb(norb - n, 2)
                entries = (4 + self.itemsize) * (1 + singles + doubles)
                undivided += math.comb(norb, n) * (entries + _LINK_BYTES * singles)
        return replace(self, ranks=ranks, undivided=undivided)

    def bytes(self, capacity: int) -> int:
        """The peak with a subspace of this many vectors, and no stored matrix."""
        # The states found so far, diagonals, and scratch for H·v, start vectors and S².
        size = max(-(-self.size // self.ranks), self.most_rows)
        sector = -(-self.sector * size // max(self.size, 1))
        held = (self.nroots + max(self.nroots, self.guesses) + 1) * sector + size
        scratch = 3 * sector + (3 if self.iterates_spin else 0) * size
        result = (self.nroots + 2) * size
        if self.ranks > 1:
            held += 2 * min(self.ranks, 3) * sector  # Unfolded rows, and up to two panels.
            visiting = 2 * size  # In S², another rank's part and its image.
            scratch += visiting if self.iterates_spin else 0
            result += visiting
        if self.resumable:  # Each step is copied before the one before is let go.
            scratch += 2 * (self.nroots + 2) * sector
        working = 2 * capacity * sector + scratch
        if self.sector <= dense_limit(self.nroots):
            working = _DENSE_MATRICES * self.sector**2
        # The subspace is freed before the result is laid out.
        tables = self.size * (index_bytes(self.list_norb) + 32 * self.exchanges) + self.undivided
        return int(self.itemsize * (held + max(working, result)) + tables)


def index_bytes(norb: int) -> int:
    """The bytes of a list's index for each determinant. They grow with the basis."""
    return 32 * word_count(norb) + 16 + 2 * min(norb, 100) if norb else 0


@dataclass(frozen=True)
class Budget:
    """The most vectors in a subspace, and the bytes left for stored matrices."""

    capacity: int
    matrix: float


def dense_limit(nroots: int) -> int:
    """Sectors up to this size are diagonalised directly."""
    return max(_DENSE, _DENSE_PER_ROOT * nroots)


def estimate_memory(size: int, nroots: int, dtype: np.dtype) -> tuple[int, int]:
    """The least bytes that a matrix-free solve needs, and the most that it uses if it may.

    Symmetry, which is not counted here, lowers both.
    """
    shape = Shape(size, size, nroots, np.dtype(dtype).itemsize)
    least, most = capacities(nroots)
    return shape.bytes(least), shape.bytes(most)


def plan(engine: Backend, shape: Shape, max_memory: float | None) -> Budget:
    """The largest useful subspace that fits, or TooLargeError."""
    least, capacity = capacities(shape.nroots)
    what = f"solving for {shape.nroots:,} of {shape.size:,} states"
    remedy = "ask for fewer roots, or use a smaller space (select finds one)"
    if max_memory is not None and shape.bytes(least) > max_memory:
        raise TooLargeError(
            f"{what} needs {format_bytes(shape.bytes(least))} of memory, but max_memory is "
            f"{format_bytes(max_memory)}; raise it, {remedy}"
        )
    is_tiny = (
        engine.xp is np and shape.bytes(capacity) + 2 * shape.itemsize * shape.size**2 < _AMPLE
    )
    available = _AMPLE if is_tiny else engine.available_memory(shape.bytes(capacity) / _SHARE)
    if engine.xp is np:
        require_memory(shape.bytes(least), what, remedy)
    else:
        result = (shape.nroots + 1) * shape.size * shape.itemsize
        require_memory(result // shape.ranks, what, remedy)
        if shape.bytes(least) > available:
            raise TooLargeError(
                f"{what} needs {format_bytes(shape.bytes(least))} on the GPU, but "
                f"{format_bytes(available)} is free; use the native backend, {remedy}"
            )
    room = _SHARE * available
    room = min(room, np.inf if max_memory is None else max_memory)
    while capacity > least and shape.bytes(capacity) > room:
        capacity -= 1
    return Budget(capacity, room - shape.bytes(capacity))


def capacities(nroots: int) -> tuple[int, int]:
    """Each root needs its estimate, the one before and a correction; more saves a few steps."""
    return 3 * nroots + 1, 4 * nroots + 5
