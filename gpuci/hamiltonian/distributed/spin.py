"""S² on vectors that are split between ranks."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...backends.protocol import Array, ExchangeLinks, Multiplier, Replacements
from ...backends.raising import configuration_hashes
from ...parallel.mpi import distributed_algebra
from ..product import is_factored
from ..spin import SpinSquare, exchange_tables
from .rows import RowPartition


def split_spin(split: RowPartition, overlap: np.ndarray | None) -> SpinSquare:
    by_rows = overlap is not None or is_factored(split.dets) or not min(split.dets.nelec)
    return (_ByRows if by_rows else _ByConfigurations)(split, overlap)


class _ByRows(SpinSquare):
    def __init__(self, split: RowPartition, overlap: np.ndarray | None) -> None:
        super().__init__(split.engine, split.dets, overlap)
        self._split, self._algebra = split, distributed_algebra(split.comm, self._algebra)

    def _multiplier(self, dtype: np.dtype) -> Multiplier:
        if self._overlap is not None:
            return self._split.operator(exchange_tables(self._overlap))
        return _RingExchange(self._split, self._links)


class _RingExchange:
    """The spin exchange in a product space, from one rank's α strings at a time."""

    def __init__(self, split: RowPartition, links: ExchangeLinks) -> None:
        self._split, self._links = split, links
        edges, alpha = split.edges // links.columns, links.alpha
        own, self._rows = split.own(edges), int(np.diff(edges).max())
        span = slice(alpha.start[own.start], alpha.start[own.stop])
        start = alpha.start[np.minimum(own.start + np.arange(self._rows + 1), own.stop)]
        other, ket, sign = alpha.other[span], alpha.ket[span], alpha.sign[span]
        self._alpha = []
        for first, end in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
            kept = np.flatnonzero((first <= ket) & (ket < end))
            starts = np.searchsorted(kept, start - span.start)
            self._alpha.append(Replacements(starts, other[kept], ket[kept] - first, sign[kept]))

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        engine, comm, sizes = self._split.engine, self._split.comm, np.diff(self._split.edges)
        # The kernel is square, so every part is padded to the size of the largest.
        visitor = np.zeros(sizes.max(), vectors.dtype)
        image = engine.xp.empty((1, len(visitor)), vectors.dtype)
        for vector, product in zip(vectors, out, strict=True):
            own = engine.to_host(vector)
            visitor[: len(own)] = own
            product.fill(0)
            for step in range(comm.size):
                source, target = (comm.rank - step) % comm.size, (comm.rank + step) % comm.size
                if step:
                    comm.transfer({target: own}, {source: visitor[: sizes[source]]})
                links = replace(self._links, rows=self._rows, alpha=self._alpha[source])
                exchange = engine.exchange(links)
                exchange.multiply(engine.to_device(visitor[None]), image, 0.0 if step else shift)
                product += image[0, : len(own)]


class _ByConfigurations(SpinSquare):
    """S² keeps the occupation of each orbital, so ranks can deal a list out by configuration."""

    def __init__(self, split: RowPartition, overlap: np.ndarray | None) -> None:
        super().__init__(split.engine, split.dets, overlap)
        self._split, self._comm = split, split.comm

    @cached_property
    def complete(self) -> bool:
        return not self._comm.any(len(self._chosen) and not self._local.complete)

    def apply(self, rows: Array, shift: float = 0.0) -> Array:
        engine, own = self._engine, self._split.rows
        part = self._comm.allgatherv(engine.to_host(rows))[:, self._chosen]
        if part.size:
            part = engine.to_host(self._local.apply(engine.to_device(part), shift))
        images = self._comm.allgatherv(part)[:, self._returned[own.start : own.stop]]
        return engine.to_device(np.ascontiguousarray(images))

    def expectations(self, rows: np.ndarray) -> np.ndarray:
        sums = np.zeros(len(rows))
        for k, row in enumerate(rows):
            part = self._comm.allgatherv(row)[self._chosen]
            if norm := np.linalg.norm(part):
                sums[k] = norm**2 * self._local.expectations(part[None] / norm)[0]
        return self._comm.sum(sums)

    @cached_property
    def _chosen(self) -> np.ndarray:
        # Other bits than those by which SpinSquare then makes its batches.
        key = configuration_hashes(self._dets.alpha, self._dets.beta) >> np.uint64(20)
        key &= np.uint64(2**20 - 1)
        return np.flatnonzero(key % np.uint64(self._comm.size) == self._comm.rank)

    @cached_property
    def _returned(self) -> np.ndarray:
        """Each row's place among all ranks' chosen rows."""
        return np.argsort(self._comm.allgatherv(self._chosen))

    @cached_property
    def _local(self) -> SpinSquare:
        return SpinSquare(self._engine, self._dets[self._chosen])
