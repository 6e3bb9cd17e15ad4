"""Which rows of a space each rank owns, and operators between vectors that are split so.

What a rank does before it shares a Hamiltonian: take a backend, and compare its inputs.
"""

import math
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, cast
from weakref import ref

import numpy as np
from scipy.sparse import csr_array

from ...backends import Work, repays_a_gpu, requested_backend, select_backend
from ...backends.parts import DivisibleBlock
from ...backends.protocol import Array, Backend, Coupling, EntryFilter, Multiplier, Sector
from ...backends.sparse import build_csr, csr_index_type
from ...backends.work import solving
from ...checkpoint.fingerprint import space_digest
from ...determinants import Determinants, ProductSpace
from ...errors import InputError
from ...integrals import Integrals, Tables
from ...parallel.messages import Workspace
from ...parallel.mpi import MpiCommunicator
from ...runtime import progress
from ...runtime.communicator import Communicator
from ..product import is_factored
from .product import ProductPart

JOINED_AT_ONCE = 8
_REVERSED_AT_ONCE = 1 << 16
_SAMPLES = 1024  # Rows that are counted to judge the work, and as many again for each 8 ranks.


class RowPartition:
    """Consecutive rows for each rank: equally many α strings, or in a list equally many entries.

    Attributes
    ----------
    engine
        This rank's backend.
    edges
        Rank r owns the rows from edges[r] to edges[r + 1].
    rows
        Those of this rank.
    """

    def __init__(
        self, comm: MpiCommunicator, ints: Integrals, dets: Determinants, backend: str
    ) -> None:
        self.comm, self.dets, self._tables = comm, dets, ints.tables
        self._workspace: ref[Workspace] | None = None
        with comm.collective():
            self.engine = own_backend(backend, partial(solving, dets, ints.tables), comm)
            check_agreement(comm, ints, dets, self.engine.name)
            if is_factored(dets):
                strings = np.arange(comm.size + 1) * len(dets.alpha_strings) // comm.size
                self.edges = strings * len(dets.beta_strings)
            else:
                self._work = self._sampled_work(self._entries_in)
                self.edges = self.balanced(np.arange(len(dets)))
        self.rows = self.own(self.edges)

    def own(self, edges: np.ndarray) -> range:
        return range(*edges[self.comm.rank : self.comm.rank + 2].tolist())

    def balanced(self, rows: np.ndarray) -> np.ndarray:
        """Edges that cut some ascending rows of the list into parts of equal work."""
        work = np.ones(len(rows)) if is_factored(self.dets) else self._work[rows]
        return _even_edges(work, self.comm.size)

    def joined(self, parts: Array) -> Array:
        """The whole of vectors over a list, in the backend's memory."""
        return self.engine.to_device(self.comm.allgatherv(self.engine.to_host(parts)))

    def multiply(self, own_rows: Multiplier, parts: Array, out: Array, shift: float) -> None:
        """A product with rows of a matrix over a list, which take a few whole vectors at a time."""
        for start in range(0, len(parts), JOINED_AT_ONCE):
            group = slice(start, start + JOINED_AT_ONCE)
            whole = self.joined(parts[group])
            if out.size:
                own_rows.multiply(whole, out[group], shift)
            del whole

    def block(self, tables: Tables, sector: Sector | None = None) -> ProductPart:
        space = self.dets
        assert isinstance(space, ProductSpace)
        sector = sector or Sector(np.zeros(space.norb, np.uint64))
        block = cast(DivisibleBlock, self.engine.product(tables, space, sector))
        workspace = (self._workspace and self._workspace()) or Workspace()
        self._workspace = ref(workspace)  # It goes with the last block.
        edges = self.edges // len(space.beta_strings)
        return ProductPart(self.comm, self.engine, block, edges, workspace)

    def operator(self, tables: Tables) -> Multiplier:
        if is_factored(self.dets):
            return _ThroughBlock(self.engine, self.block(tables))
        return _ThroughRows(self, self.engine.couple(tables, self.own_list, self.dets))

    def diagonal(self) -> Array:
        if not is_factored(self.dets):
            return self.engine.diagonal(self._tables, self.own_list)
        with self.engine.scope():
            block, diagonal = self.block(self._tables), self.engine.xp.zeros(len(self.rows))
            block.expand(block.diagonal(), diagonal)
        return diagonal

    def shard(self, selection: EntryFilter) -> csr_array:
        """Like `matrix`, but of other rows if that gives each rank equally many entries."""
        if not (selection.triangle or selection.threshold):
            return self.matrix(selection, self.rows)
        count = partial(self.engine.couple(self._tables, self.dets, self.dets).count, selection)
        rows = self.own(_even_edges(self._sampled_work(count), self.comm.size))
        del count
        return self.matrix(selection, rows)

    def matrix(self, selection: EntryFilter, rows: range) -> csr_array:
        """These rows, over all columns."""
        bra, ket = self.dets[rows.start : rows.stop], self.dets
        # Kernels find a triangle by comparing positions, so both lists must start together.
        if selection.triangle == "upper":
            ket = ket[rows.start :]
        elif selection.triangle == "lower":
            bra, ket = bra[::-1], ket[: rows.stop][::-1]
        upper = EntryFilter(selection.shift, selection.threshold, selection.triangle and "upper")
        built = build_csr(self.engine.couple(self._tables, bra, ket), upper)
        matrix = csr_array((len(rows), len(self.dets)), dtype=built.dtype)
        index_type = csr_index_type(matrix.shape, built.nnz)
        matrix.indptr, matrix.indices = (
            x.astype(index_type, copy=False) for x in (built.indptr, built.indices)
        )
        matrix.data = built.data
        del built
        if selection.triangle == "upper":
            matrix.indices += rows.start
        elif selection.triangle == "lower":
            matrix.indptr = matrix.indptr[-1] - matrix.indptr[::-1]
            np.subtract(rows.stop - 1, matrix.indices, out=matrix.indices)
            _reverse(matrix.indices)
            _reverse(matrix.data)
        matrix.has_canonical_format = True
        return matrix

    @cached_property
    def own_list(self) -> Determinants:
        return self.dets[self.rows.start : self.rows.stop]

    def _entries_in(self, rows: np.ndarray) -> np.ndarray:
        return self.engine.couple(self._tables, self.dets[rows], self.dets).count(EntryFilter())

    def _sampled_work(self, entries_in: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """An estimate of the entries in each row, from a function that counts them in some."""
        size = len(self.dets)
        count = min(size, _SAMPLES * (1 + self.comm.size // 8))
        edges = np.linspace(0, size, count + 1).astype(np.int64)
        sample = np.random.default_rng(0).integers(edges[:-1], edges[1:])
        own = np.array_split(sample, self.comm.size)[self.comm.rank]
        with progress.listening(None):
            counts = entries_in(own)
        return np.repeat(self.comm.allgatherv(counts) + 1.0, np.diff(edges))


def _even_edges(work: np.ndarray, parts: int) -> np.ndarray:
    middles = np.cumsum(work) - work / 2
    return np.searchsorted(middles, np.linspace(0, work.sum(), parts + 1))


def _reverse(array: np.ndarray) -> None:
    """In place, since a second copy of the matrix may not fit."""
    half, backwards = len(array) // 2, array[::-1]
    for start in range(0, half, _REVERSED_AT_ONCE):
        piece = slice(start, min(start + _REVERSED_AT_ONCE, half))
        array[piece], backwards[piece] = backwards[piece], array[piece].copy()


class _ThroughBlock:
    def __init__(self, engine: Backend, block: ProductPart) -> None:
        self._xp, self._block = engine.xp, block

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        for vector, product in zip(vectors, out, strict=True):
            image = self._xp.empty((1, self._block.size), vector.dtype)
            self._block.multiply(self._block.compress(vector)[None], image, shift)
            product.fill(0)
            self._block.expand(image[0], product)


class _ThroughRows:
    def __init__(self, split: RowPartition, coupling: Coupling) -> None:
        self._split, self._coupling = split, coupling

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        self._split.multiply(self._coupling, vectors, out, shift)


def own_backend(name: str, work: Work, comm: MpiCommunicator) -> Backend:
    """`select_backend` for an equal share of the work. A GPU that is used stays current."""
    wanted = requested_backend(name)
    # The ranks must agree, even if their threads differ.
    repays = comm.any(wanted == "auto" and repays_a_gpu(lambda: work() / comm.size))
    if wanted == "cuda" or (wanted == "auto" and repays):
        with suppress(Exception):  # The choice of backend explains what is wrong.
            import cupy

            # Going back to device 0 afterwards would open a context there for every rank.
            cupy.cuda.Device(comm.local_rank % cupy.cuda.runtime.getDeviceCount()).use()
    return select_backend(name, lambda: math.inf if repays else 0.0)


def check_agreement(comm: Communicator, ints: Integrals, dets: Determinants, backend: str) -> None:
    facts: dict[str, list[Any]] = {
        "backends; name one that all of them have": [backend],
        "determinants; give all of them the whole space": [space_digest(dets)],
        "integrals; compute them on one rank and broadcast them, or read them from a file": [
            repr((ints.core, ints.kind, ints.orbsym)),
            () if ints.overlap is None else ints.overlap,
            *ints.tables.h1,
            *ints.tables.distinct,
        ],
    }
    for what, arrays in facts.items():
        checksum = 0
        for array in arrays:
            checksum = zlib.crc32(np.ascontiguousarray(array).view(np.uint8).data, checksum)
        if differing := np.flatnonzero((sums := comm.allgather(checksum)) != sums[0]).tolist():
            raise InputError(f"ranks 0 and {differing[0]} have different {what}")
