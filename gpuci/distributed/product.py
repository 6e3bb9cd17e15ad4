"""A block of a product space, split by α string.

A rank works on its own rows of the matrix C of coefficients. The β term needs no others. For the
rest, the other ranks' rows pass by in panels of a few columns.
"""

from functools import partial

import numpy as np

from .. import progress
from ..backends.parts import DivisibleBlock, OwnRows, Panel
from ..backends.protocol import Array, Backend
from .dealing import Dealing, Tile
from .panels import Panels
from .ranks import Ranks, Stage
from .scratch import Workspace
from .unfolding import ROOT_HALF, Unfolding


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
        self,
        team: Ranks,
        engine: Backend,
        block: DivisibleBlock,
        edges: np.ndarray,
        workspace: Workspace,
    ) -> None:
        self._workspace = workspace
        self._team, self._engine, self._edges = team, engine, edges
        self._dealing = dealing = Dealing(block.layout, team.rank, team.size)
        self._local, self.rows = block.part(dealing.layout), block.rows
        self._unfolding = Unfolding(team, dealing, workspace) if block.layout.flip else None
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
                self._team.relay(stages)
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
        ranks, rows = range(team.size), np.empty(self._dealing.size, whole.dtype)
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
        layout, rank = self._dealing.layout, self._team.rank
        strings = layout.alpha.order[tile.rows[owner][self._bound_for(tile, owner, rank)]]
        columns = layout.beta.order[tile.columns.start : tile.columns.stop]
        return strings[:, None] - self._edges[rank], columns
