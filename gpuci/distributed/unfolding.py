"""Spin flip across ranks: between a stored triangle and whole rows of √2 C, where C = ±Cᵀ."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .dealing import LONGEST_RUN, Dealing, Tile
from .ranks import Ranks
from .scratch import Workspace

ROOT_HALF = 0.5**0.5
_ABOVE = ~np.tri(LONGEST_RUN, dtype=bool)


class _Piece(NamedTuple):
    """A part of this rank's rows of a tile."""

    tile: Tile
    rows: slice
    columns: Any  # A slice, or for a gap their numbers.


class Unfolding:
    """The part of a run of rows that lies above the diagonal, its gap, is stored by the owners of
    later rows, as a strip of their columns. All arrays are flat and on the host."""

    def __init__(self, team: Ranks, dealing: Dealing, workspace: Workspace) -> None:
        self._workspace = workspace
        self._team, self._dealing, self._flip = team, dealing, dealing.layout.flip
        layout, ranks = dealing.layout, range(team.size)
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
            for run in tile.runs[team.rank]
        ]

    def unfold(self, vector: np.ndarray) -> np.ndarray:
        whole = self._workspace.rows.flat(self._dealing.size, vector.dtype)
        for in_full, stored in self._spans:
            whole[in_full] = vector[stored]
        matrices = self._dealing.matrices(whole)
        outgoing = [_taken(matrices, strips) for strips in self._strips]
        arrived = self._team.deal(outgoing, self._gap_shapes, whole.dtype, self._workspace.passing)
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
        arrived = self._team.deal(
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
        for _, transpose, run, later in self._mirrored(self._team.rank, rank):
            column = run.start - transpose.columns.start
            yield _Piece(transpose, later, slice(column, column + len(run)))

    def _gaps_from(self, rank: int) -> Iterator[_Piece]:
        """Own runs, and those of their columns that `rank` stores."""
        tiles = self._dealing.tiles
        columns = {tile: tile.rows[rank] - first for first, tile in tiles.items()}
        for tile, transpose, run, later in self._mirrored(rank, self._team.rank):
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
        place = int(tile.rows[self._team.rank].searchsorted(run.start))
        return slice(place, place + len(run))


def _taken(matrices: dict[Tile, np.ndarray], pieces: list[_Piece]) -> list[np.ndarray]:
    return [matrices[tile][rows, columns] for tile, rows, columns in pieces]
