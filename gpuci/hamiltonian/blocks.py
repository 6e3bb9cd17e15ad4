"""The Hamiltonian within each sector, for product spaces and for lists."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

import numpy as np

from ..backends.protocol import Array, Block, Coupling, EntryFilter, Multiplier, Sector
from ..backends.sparse import csr_bytes, estimate_entries
from ..errors import TooLargeError
from ..runtime.communicator import LocalIndices
from .api import Hamiltonian
from .distributed.product import ProductPart
from .distributed.rows import RowPartition
from .sectors import determinant_labels, in_factors

_BUNDLE_BYTES = 32  # For each column: a stored matrix multiplies a copy of four vectors at once.
_SAMPLING_ERROR = 1.25  # Room for an estimate of the entries that is too low.


def make_blocks(hamiltonian: Hamiltonian, sectors: Iterable[Sector]) -> dict[Sector, Block]:
    """The blocks that are not empty. The sectors must share their parities."""
    dets, tables = hamiltonian.determinants, hamiltonian.integrals.tables
    sectors = list(sectors)
    blocks: dict[Sector, Block]
    if split := hamiltonian._split:
        parts: dict[Sector, ProductPart | ListPart]
        if in_factors(dets):
            parts = {sector: split.block(tables, sector) for sector in sectors}
        else:
            labels = determinant_labels(dets, sectors[0].parities)
            parts = {
                s: ListPart(hamiltonian, split, np.flatnonzero(labels == s.label)) for s in sectors
            }
        return {sector: part for sector, part in parts.items() if part.share.dimension}
    if in_factors(dets):
        blocks = {sector: hamiltonian._engine.product(tables, dets, sector) for sector in sectors}
    else:
        labels = determinant_labels(dets, sectors[0].parities)
        blocks = {s: ListBlock(hamiltonian, np.flatnonzero(labels == s.label)) for s in sectors}
    return {sector: block for sector, block in blocks.items() if block.size}


class ListBlock:
    """The Hamiltonian over some rows of a list: matrix-free, or stored while that is asked for."""

    def __init__(self, hamiltonian: Hamiltonian, rows: np.ndarray) -> None:
        self._hamiltonian, self._engine, self._rows = hamiltonian, hamiltonian._engine, rows
        self.size = len(rows)
        dets = hamiltonian.determinants
        self._is_whole = self.size == len(dets)
        self._dets = dets if self._is_whole else dets[rows]
        self._stored: Multiplier | None = None

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        (self._stored or self._coupling).multiply(vectors, out, shift)

    def diagonal(self) -> Array:
        return self._engine.diagonal(self._hamiltonian.integrals.tables, self._dets)

    def rows(self, coordinates: np.ndarray) -> np.ndarray:
        return self._rows[coordinates]

    def expand(self, vector: Array, out: Array) -> None:
        out[self._selection] += vector

    def compress(self, vector: Array) -> Array:
        return vector[self._selection].copy()

    def build_index(self) -> None:
        """Allocate now what every product will need."""
        if self.size:
            _ = self._coupling

    def store(self, room: float) -> float:
        """Store the matrix if it fits in `room` bytes. Returns the bytes that this took."""
        if self._stored is not None or room <= 0:
            return 0
        coupling = self._coupling
        # Where even a dense matrix would take little room, sampling is not worth its time.
        size = csr_bytes(coupling.shape, math.prod(coupling.shape), coupling.dtype)
        if size > room / 64:
            entries = int(_SAMPLING_ERROR * estimate_entries(coupling, EntryFilter()))
            size = csr_bytes(coupling.shape, entries, coupling.dtype)
        size += _BUNDLE_BYTES * coupling.shape[1]
        if size <= room:
            with suppress(TooLargeError):
                self._stored = self._engine.store(coupling, EntryFilter())
        return size if self._stored else 0

    def release(self) -> None:
        self._stored = None

    @cached_property
    def _selection(self) -> Array:
        return slice(None) if self._is_whole else self._engine.to_device(self._rows)

    @cached_property
    def _coupling(self) -> Coupling:
        if self._is_whole:
            return self._hamiltonian._coupling
        return self._engine.couple(self._hamiltonian.integrals.tables, self._dets, self._dets)


class ListPart(ListBlock):
    """This rank's rows of a ListBlock. It reads whole vectors, as it has the whole list."""

    def __init__(self, hamiltonian: Hamiltonian, split: RowPartition, rows: np.ndarray) -> None:
        super().__init__(hamiltonian, rows)
        own = split.own(split.balanced(rows))
        self.share, self.size = LocalIndices.of(len(rows), own), len(own)
        self._split, self._own = split, slice(own.start, own.stop)
        self._columns, self._dets = self._dets, self._dets[self._own]

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        self._split.multiply(self._stored or self._coupling, vectors, out, 0.0)
        out += shift * vectors

    def expand(self, vector: Array, out: Array) -> None:
        whole, own = self._split.joined(vector), self._split.rows
        inside = slice(*np.searchsorted(self._rows, [own.start, own.stop]))
        out[self._engine.to_device(self._rows[inside] - own.start)] += whole[inside]

    def compress(self, vector: Array) -> Array:
        return self._split.joined(vector)[self._engine.to_device(self._rows[self._own])]

    def store(self, room: float) -> float:
        return super().store(room) if self.size else 0

    @cached_property
    def _coupling(self) -> Coupling:
        return self._engine.couple(self._hamiltonian.integrals.tables, self._dets, self._columns)


class MatrixStore:
    """Keeps as many matrices of list blocks as fit, and the one in use before any other."""

    def __init__(self, room: float) -> None:
        self._room = room
        self._sizes: dict[ListBlock, float] = {}

    @contextmanager
    def holding(self, block: Block, *, keep: bool) -> Iterator[None]:
        """Store `block` for this work if it fits, and with `keep` for later work too."""
        if isinstance(block, ListBlock) and block not in self._sizes:
            size = block.store(self._room - sum(self._sizes.values()))
            if not size and self._sizes:
                while self._sizes:
                    self._sizes.popitem()[0].release()
                size = block.store(self._room)
            self._sizes[block] = size
        yield
        if isinstance(block, ListBlock) and not keep:
            block.release()
            del self._sizes[block]
