"""A block of a product space, split by α string.

A rank works on its own rows of the matrix C of coefficients. The β term needs no others. For the
rest, C passes by in panels: all of its rows, but only a few columns at a time.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import progress
from ..backends.protocol import Array, Backend
from .dealing import Dealing, Tile
from .ranks import Ranks
from .scratch import Workspace
from .unfolding import ROOT_HALF, Unfolding

PANEL_COLUMNS = 64  # The kernels take multiples of this.
SMALLEST_PANEL = 1 << 18  # Numbers. Less would save nothing worth the extra messages.


class ProductPart:
    """A Block whose vectors, and vectors of the whole space, are parts of such vectors.

    Args:
        team: The ranks.
        engine: The backend that made `block`.
        block: The unsplit block. Only `rows` still takes its coordinates.
        edges: In the whole space, rank r has the α strings from edges[r] to edges[r + 1].
        workspace: Shared with the other blocks.
    """

    def __init__(
        self, team: Ranks, engine: Backend, block: Any, edges: np.ndarray, workspace: Workspace
    ) -> None:
        self._workspace = workspace
        self._team, self._engine, self._edges = team, engine, edges
        self._dealing = dealing = Dealing(block.layout, team.rank, team.size)
        self._local, self.rows = block.part(dealing.layout), block.rows
        self._unfolding = Unfolding(team, dealing, workspace) if block.layout.flip else None
        self.share, self.size = dealing.share, dealing.layout.size
        self._panel_size = max(int(block.layout.columns.sum()) // team.size, SMALLEST_PANEL)

    def diagonal(self) -> Array:
        return self._local.diagonal() if self.size else self._engine.xp.empty(0)

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        to_device = self._engine.to_device
        for vector, product in zip(vectors, out, strict=True):
            rows = self._own_rows(vector)
            with progress.listening(None):
                if self.size:
                    source = to_device(rows) if self._unfolding else vector
                    self._local.multiply_own(source, self._dealing.start, product, shift)
                for panel, start, columns in self._panels(rows):
                    if self.size:
                        self._local.add_panel(to_device(panel), start, columns, product)
            if self._unfolding and len(places := self._unfolding.diagonal_places):
                product[to_device(places)] *= ROOT_HALF

    def expand(self, vector: Array, out: Array) -> None:
        team, matrices = self._team, self._dealing.matrices(self._own_rows(vector))
        ranks, on_host = range(team.size), self._engine.xp is np
        whole = out if on_host else np.zeros(out.shape, out.dtype)
        for tile, matrix in matrices.items():
            places = [self._places(tile, rank) for rank in ranks]
            arrived = team.deal(
                [[matrix[self._bound_for(tile, team.rank, rank)]] for rank in ranks],
                [[(len(rows), len(tile.columns))] for rows, _ in places],
                matrix.dtype,
                self._workspace.passing,
            )
            for place, (piece,) in zip(places, arrived, strict=True):
                self._as_matrix(whole)[place] += ROOT_HALF * piece if self._unfolding else piece
        if not on_host:
            out += self._engine.to_device(whole)

    def compress(self, vector: Array) -> Array:
        team, whole = self._team, self._as_matrix(self._engine.to_host(vector))
        ranks, rows = range(team.size), np.empty(self._dealing.start[-1], whole.dtype)
        for tile, matrix in self._dealing.matrices(rows).items():
            chosen = [self._bound_for(tile, team.rank, rank) for rank in ranks]
            arrived = team.deal(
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

    def _panels(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, range]]:
        """Flat panels, where each α string's row starts in them, and their β strings."""
        team = self._team
        for tile, matrix in self._dealing.matrices(rows).items():
            order = np.concatenate(tile.rows)
            edges = np.cumsum([0, *map(len, tile.rows)])
            count = -(-len(order) * len(tile.columns) // self._panel_size)
            step = -(-len(tile.columns) // (count * PANEL_COLUMNS)) * PANEL_COLUMNS
            for left in range(0, len(tile.columns), step):
                columns = tile.columns[left : left + step]
                panel = self._workspace.passing.flat(len(order) * len(columns), rows.dtype)
                panel = panel.reshape(len(order), -1)
                panel[edges[team.rank] : edges[team.rank + 1]] = matrix[:, left : left + step]
                team.complete(panel, edges)
                start = np.zeros(len(self._dealing.layout.first), np.int64)
                start[order] = np.arange(len(order)) * len(columns)
                yield panel.ravel(), start, columns

    def _as_matrix(self, whole: np.ndarray) -> np.ndarray:
        return whole.reshape(-1, len(self._dealing.layout.beta.order))

    def _bound_for(self, tile: Tile, owner: int, rank: int) -> np.ndarray:
        """Which of `owner`'s rows of the tile belong to `rank` in the whole space."""
        strings = self._dealing.layout.alpha.order[tile.rows[owner]]
        return np.flatnonzero((self._edges[rank] <= strings) & (strings < self._edges[rank + 1]))

    def _places(self, tile: Tile, owner: int) -> tuple[np.ndarray, np.ndarray]:
        """An index of `owner`'s rows of the tile in this rank's part of the whole space."""
        layout, rank = self._dealing.layout, self._team.rank
        strings = layout.alpha.order[tile.rows[owner][self._bound_for(tile, owner, rank)]]
        columns = layout.beta.order[tile.columns.start : tile.columns.stop]
        return strings[:, None] - self._edges[rank], columns
