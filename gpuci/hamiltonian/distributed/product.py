"""A block of a product space, split by α string.

A rank works on its own rows of the matrix C of coefficients. The β term needs no others. For the
rest, the other ranks' rows pass by in panels of a few columns.

Spin flip across ranks: between a stored triangle and whole rows of √2 C, where C = ±Cᵀ.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...backends.parts import DivisibleBlock, OwnRows, Panel
from ...backends.protocol import Array, Backend
from ...parallel.messages import Workspace
from ...parallel.mpi import MpiCommunicator, Stage
from ...runtime import progress
from .strings import LONGEST_RUN, Panels, StringPartition, Tile

ROOT_HALF = 0.5**0.5
_ABOVE = ~np.tri(LONGEST_RUN, dtype=bool)


class ProductPart:
    """A Block whose vectors, and vectors of the whole space, are parts of such vectors.

    Parameters
    ----------
    comm
        The ranks.
    engine
        The backend that made `block`.
    block
        The unsplit block. Only `rows` still takes its coordinates.
    edges
        In the whole space, rank r has the α strings from edges[r] to edges[r + 1].
    workspace
        Shared with the other blocks.
    """

    def __init__(
        self,
        comm: MpiCommunicator,
        engine: Backend,
        block: DivisibleBlock,
        edges: np.ndarray,
        workspace: Workspace,
    ) -> None:
        self._workspace = workspace
        self._comm, self._engine, self._edges = comm, engine, edges
        self._dealing = dealing = StringPartition(block.layout, comm.rank, comm.size)
        self._local, self.rows = block.part(dealing.layout), block.rows
        self._unfolding = Unfolding(comm, dealing, workspace) if block.layout.flip else None
        self.share, self.size = dealing.share, dealing.layout.size
        self._panels = Panels(dealing, workspace.passing)

    def diagonal(self) -> Array:
        return self._local.diagonal() if self.size else self._engine.xp.empty(0)

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        dealing, to_device = self._dealing, self._engine.to_device
        for vector, product in zip(vectors, out, strict=True):
            rows = self._own_rows(vector)
            source = to_device(rows) if self._unfolding else vector
            own = OwnRows(source, dealing.start, dealing.owned)
            stages = [Stage(lambda: ({}, {}), partial(self._write_own, own, product, shift))]
            for messages, visitors, columns in self._panels.passing(rows):
                work = partial(self._add_panel, own, visitors, columns, product)
                stages.append(Stage(messages, work))
            with progress.listening(None):
                self._comm.relay(stages)
            if self._unfolding and len(places := self._unfolding.diagonal_places):
                product[to_device(places)] *= ROOT_HALF

    def expand(self, vector: Array, out: Array) -> None:
        comm, matrices = self._comm, self._dealing.matrices(self._own_rows(vector))
        ranks, on_host = range(comm.size), self._engine.xp is np
        whole = out if on_host else np.zeros(out.shape, out.dtype)
        for tile, matrix in matrices.items():
            places = [self._places(tile, rank) for rank in ranks]
            arrived = comm.alltoallv(
                [[matrix[self._bound_for(tile, comm.rank, rank)]] for rank in ranks],
                [[(len(rows), len(tile.columns))] for rows, _ in places],
                matrix.dtype,
                self._workspace.passing,
            )
            for place, (piece,) in zip(places, arrived, strict=True):
                self._as_matrix(whole)[place] += ROOT_HALF * piece if self._unfolding else piece
        if not on_host:
            out += self._engine.to_device(whole)

    def compress(self, vector: Array) -> Array:
        comm, whole = self._comm, self._as_matrix(self._engine.to_host(vector))
        ranks, rows = range(comm.size), np.empty(self._dealing.size, whole.dtype)
        for tile, matrix in self._dealing.matrices(rows).items():
            chosen = [self._bound_for(tile, comm.rank, rank) for rank in ranks]
            arrived = comm.alltoallv(
                [[whole[self._places(tile, rank)]] for rank in ranks],
                [[(len(own), len(tile.columns))] for own in chosen],
                rows.dtype,
                self._workspace.passing,
            )
            for own, (piece,) in zip(chosen, arrived, strict=True):
                matrix[own] = piece
        return self._engine.to_device(self._unfolding.fold(rows) if self._unfolding else rows)

    def _own_rows(self, vector: Array) -> np.ndarray:
        vector = self._engine.to_host(vector)
        return self._unfolding.unfold(vector) if self._unfolding else vector

    def _write_own(self, own: OwnRows, out: Array, shift: float) -> None:
        if self.size:
            self._local.multiply_own(own, out, shift)

    def _add_panel(self, own: OwnRows, visitors: np.ndarray, columns: range, out: Array) -> None:
        if self.size:
            start = self._dealing.visiting * len(columns)
            panel = Panel(self._engine.to_device(visitors), start, columns)
            self._local.add_panel(own, panel, out)

    def _as_matrix(self, whole: np.ndarray) -> np.ndarray:
        return whole.reshape(-1, len(self._dealing.layout.beta.order))

    def _bound_for(self, tile: Tile, owner: int, rank: int) -> np.ndarray:
        """Which of `owner`'s rows of the tile belong to `rank` in the whole space."""
        strings = self._dealing.layout.alpha.order[tile.rows[owner]]
        return np.flatnonzero((self._edges[rank] <= strings) & (strings < self._edges[rank + 1]))

    def _places(self, tile: Tile, owner: int) -> tuple[np.ndarray, np.ndarray]:
        """An index of `owner`'s rows of the tile in this rank's part of the whole space."""
        layout, rank = self._dealing.layout, self._comm.rank
        strings = layout.alpha.order[tile.rows[owner][self._bound_for(tile, owner, rank)]]
        columns = layout.beta.order[tile.columns.start : tile.columns.stop]
        return strings[:, None] - self._edges[rank], columns


class _Piece(NamedTuple):
    """A part of this rank's rows of a tile."""

    tile: Tile
    rows: slice
    columns: Any  # A slice, or for a gap their numbers.


class Unfolding:
    """The part of a run of rows that lies above the diagonal, its gap, is stored by the owners of
    later rows, as a strip of their columns. All arrays are flat and on the host."""

    def __init__(
        self, comm: MpiCommunicator, dealing: StringPartition, workspace: Workspace
    ) -> None:
        self._workspace = workspace
        self._comm, self._dealing, self._flip = comm, dealing, dealing.layout.flip
        layout, ranks = dealing.layout, range(comm.size)
        rows = np.flatnonzero(layout.width)
        self._spans = [
            (slice(start, start + width), slice(offset, offset + width))
            for start, offset, width in np.column_stack(
                [dealing.start[rows], layout.offset[rows], layout.width[rows]]
            ).tolist()
        ]
        column = np.arange(len(layout.first)) - layout.first
        rows = np.flatnonzero(dealing.owned & (column >= 0) & (column < layout.columns))
        self._diagonal = dealing.start[rows] + column[rows]
        self.diagonal_places = (layout.offset[rows] + column[rows])[
            layout.width[rows] > column[rows]
        ]
        self._strips = [list(self._strips_for(rank)) for rank in ranks]
        self._gaps = [list(self._gaps_from(rank)) for rank in ranks]
        self._gap_shapes = [
            [(len(columns), rows.stop - rows.start) for _, rows, columns in gaps]
            for gaps in self._gaps
        ]
        self._squares = [
            _Piece(tile, self._places(tile, run), slice(run.start - first, run.stop - first))
            for first, tile in dealing.tiles.items()
            if first == tile.columns.start
            for run in tile.runs[comm.rank]
        ]

    def unfold(self, vector: np.ndarray) -> np.ndarray:
        whole = self._workspace.rows.flat(self._dealing.size, vector.dtype)
        for in_full, stored in self._spans:
            whole[in_full] = vector[stored]
        matrices = self._dealing.matrices(whole)
        outgoing = [_taken(matrices, strips) for strips in self._strips]
        arrived = self._comm.alltoallv(
            outgoing, self._gap_shapes, whole.dtype, self._workspace.passing
        )
        for gaps, strips in zip(self._gaps, arrived, strict=True):
            for (tile, rows, columns), strip in zip(gaps, strips, strict=True):
                matrices[tile][rows, columns] = strip.T if self._flip > 0 else -strip.T
        for square in _taken(matrices, self._squares):
            mirror = square.T if self._flip > 0 else -square.T
            np.copyto(square, mirror, where=_ABOVE[: len(square), : len(square)])
        whole[self._diagonal] = vector[self.diagonal_places] / ROOT_HALF if self._flip > 0 else 0
        return whole

    def fold(self, whole: np.ndarray) -> np.ndarray:
        """The projection on the block of whole rows of any C, which are overwritten."""
        matrices = self._dealing.matrices(whole)
        strips = [_taken(matrices, of_rank) for of_rank in self._strips]
        arrived = self._comm.alltoallv(
            [[gap.T for gap in _taken(matrices, gaps)] for gaps in self._gaps],
            [[strip.shape for strip in of_rank] for of_rank in strips],
            whole.dtype,
            self._workspace.passing,
        )
        for of_rank, mirrored in zip(strips, arrived, strict=True):
            for strip, mirror in zip(of_rank, mirrored, strict=True):
                strip += self._flip * mirror
        for square in _taken(matrices, self._squares):
            square += self._flip * square.T
        vector = np.empty(self._dealing.layout.size, whole.dtype)
        for in_full, stored in self._spans:
            vector[stored] = whole[in_full]
        vector *= ROOT_HALF
        vector[self.diagonal_places] *= ROOT_HALF
        return vector

    def _strips_for(self, rank: int) -> Iterator[_Piece]:
        """What this rank stores of the rows of `rank`."""
        for _, transpose, run, later in self._mirrored(self._comm.rank, rank):
            column = run.start - transpose.columns.start
            yield _Piece(transpose, later, slice(column, column + len(run)))

    def _gaps_from(self, rank: int) -> Iterator[_Piece]:
        """Own runs, and those of their columns that `rank` stores."""
        tiles = self._dealing.tiles
        columns = {tile: tile.rows[rank] - first for first, tile in tiles.items()}
        for tile, transpose, run, later in self._mirrored(rank, self._comm.rank):
            yield _Piece(tile, self._places(tile, run), columns[transpose][later])

    def _mirrored(self, holder: int, wanting: int) -> Iterator[tuple[Tile, Tile, range, slice]]:
        """(tile, its transpose, a run of `wanting`, the later rows of `holder` there)."""
        tiles = self._dealing.tiles
        for tile in tiles.values():
            transpose = tiles[tile.columns.start]
            held = transpose.rows[holder]
            for run in tile.runs[wanting]:
                if len(held) and held[-1] >= run.stop:
                    yield tile, transpose, run, slice(int(held.searchsorted(run.stop)), None)

    def _places(self, tile: Tile, run: range) -> slice:
        place = int(tile.rows[self._comm.rank].searchsorted(run.start))
        return slice(place, place + len(run))


def _taken(matrices: dict[Tile, np.ndarray], pieces: list[_Piece]) -> list[np.ndarray]:
    return [matrices[tile][rows, columns] for tile, rows, columns in pieces]
