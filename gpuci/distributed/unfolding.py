"""Spin flip across ranks: between a stored triangle and whole rows of √2 C, where C = ±Cᵀ."""

from collections.abc import Iterator

import numpy as np

from .dealing import LONGEST_RUN, Dealing, Tile
from .ranks import Ranks
from .scratch import Workspace

ROOT_HALF = 0.5**0.5
_ABOVE = ~np.tri(LONGEST_RUN, dtype=bool)


class Unfolding:
    """The part of a run of rows that lies above the diagonal is stored by the owners of later
    rows, as a strip of their columns. All arrays are flat and on the host."""

    def __init__(self, team: Ranks, dealing: Dealing, workspace: Workspace) -> None:
        self._workspace = workspace
        self._team, self._dealing, self._flip = team, dealing, dealing.layout.flip
        layout = dealing.layout
        rows = np.flatnonzero(layout.width)
        spans = (dealing.start[rows], layout.offset[rows], layout.width[rows])
        self._spans = list(zip(*(x.tolist() for x in spans), strict=True))
        column = np.arange(len(layout.first)) - layout.first
        rows = np.flatnonzero((column >= 0) & (column < np.diff(dealing.start)))
        self._diagonal = dealing.start[rows] + column[rows]
        self.diagonal_places = (layout.offset[rows] + column[rows])[
            layout.width[rows] > column[rows]
        ]

    def unfold(self, vector: np.ndarray) -> np.ndarray:
        rows = self._workspace.rows.flat(self._dealing.start[-1], vector.dtype)
        for start, offset, width in self._spans:
            rows[start : start + width] = vector[offset : offset + width]
        matrices, ranks = self._dealing.matrices(rows), range(self._team.size)
        gaps = [list(self._gaps(matrices, rank)) for rank in ranks]
        arrived = self._team.deal(
            [list(self._strips(matrices, rank)) for rank in ranks],
            [[(len(columns), len(run)) for run, columns in of_rank] for of_rank in gaps],
            rows.dtype,
            self._workspace.passing,
        )
        for of_rank, strips in zip(gaps, arrived, strict=True):
            for (run, columns), strip in zip(of_rank, strips, strict=True):
                run.T[columns] = strip if self._flip > 0 else -strip
        for square in self._squares(matrices):
            mirror = square.T if self._flip > 0 else -square.T
            np.copyto(square, mirror, where=_ABOVE[: len(square), : len(square)])
        rows[self._diagonal] = vector[self.diagonal_places] / ROOT_HALF if self._flip > 0 else 0
        return rows

    def fold(self, rows: np.ndarray) -> np.ndarray:
        """The projection on the block of whole rows of any C, which are overwritten."""
        matrices, ranks = self._dealing.matrices(rows), range(self._team.size)
        strips = [list(self._strips(matrices, rank)) for rank in ranks]
        arrived = self._team.deal(
            [[run.T[columns] for run, columns in self._gaps(matrices, rank)] for rank in ranks],
            [[strip.shape for strip in of_rank] for of_rank in strips],
            rows.dtype,
            self._workspace.passing,
        )
        for of_rank, mirrored in zip(strips, arrived, strict=True):
            for strip, mirror in zip(of_rank, mirrored, strict=True):
                strip += self._flip * mirror
        for square in self._squares(matrices):
            square += self._flip * square.T
        vector = np.empty(self._dealing.layout.size, rows.dtype)
        for start, offset, width in self._spans:
            vector[offset : offset + width] = rows[start : start + width]
        vector *= ROOT_HALF
        vector[self.diagonal_places] *= ROOT_HALF
        return vector

    def _mirrored(self, holder: int, wanting: int) -> Iterator[tuple[Tile, Tile, range, int]]:
        """(tile, its transpose, a run of `wanting`, the first later row of `holder` there)."""
        tiles = self._dealing.tiles
        for tile in tiles.values():
            transpose = tiles[tile.columns.start]
            held = transpose.rows[holder]
            for run in tile.runs[wanting]:
                if len(held) and held[-1] >= run.stop:
                    yield tile, transpose, run, int(held.searchsorted(run.stop))

    def _strips(self, matrices: dict[Tile, np.ndarray], rank: int) -> Iterator[np.ndarray]:
        """What this rank stores of the rows of `rank`."""
        for _, transpose, run, later in self._mirrored(self._team.rank, rank):
            column = run.start - transpose.columns.start
            yield matrices[transpose][later:, column : column + len(run)]

    def _gaps(
        self, matrices: dict[Tile, np.ndarray], rank: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Own runs, and those of their columns that `rank` stores."""
        for tile, transpose, run, later in self._mirrored(rank, self._team.rank):
            yield self._run(matrices, tile, run), transpose.rows[rank][later:] - tile.columns.start

    def _squares(self, matrices: dict[Tile, np.ndarray]) -> Iterator[np.ndarray]:
        """The parts of own runs that are their own transposes."""
        for first, tile in self._dealing.tiles.items():
            for run in tile.runs[self._team.rank] if first == tile.columns.start else ():
                yield self._run(matrices, tile, run)[:, run.start - first : run.stop - first]

    def _run(self, matrices: dict[Tile, np.ndarray], tile: Tile, run: range) -> np.ndarray:
        place = tile.rows[self._team.rank].searchsorted(run.start)
        return matrices[tile][place : place + len(run)]
