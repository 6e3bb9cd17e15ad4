"""The cutting of the other ranks' rows into panels, and the messages that fill each."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .dealing import Dealing, Tile
from .messages import ByRank, Messages
from .scratch import Scratch

PANEL_COLUMNS = 64  # The kernels take multiples of this.
SMALLEST_PANEL = 1 << 18  # Numbers. Less would save nothing worth the extra messages.
_ROOM = 1.1  # For a panel, relative to one rank's rows. Smaller ones slow the kernels.


class Panels:
    """Two panels are in memory at a time: the one in use, and the one that is arriving."""

    def __init__(self, dealing: Dealing, scratch: Scratch) -> None:
        self._dealing, self._scratch = dealing, scratch
        tiles = list(dealing.tiles.values())
        areas = [sum(map(len, tile.rows)) * len(tile.columns) for tile in tiles]
        ranks = dealing.ranks
        room = max(_ROOM * sum(areas) / ranks, SMALLEST_PANEL)
        self._cuts: list[tuple[Tile, range]] = []
        for tile, area in zip(tiles, areas, strict=True):
            # Whole rows need no packing, and suit the kernels best.
            count = 1 if sum(areas) * (1 - 1 / ranks) <= room else math.ceil(area / room)
            step = math.ceil(len(tile.columns) / (count * PANEL_COLUMNS)) * PANEL_COLUMNS
            columns = tile.columns
            self._cuts += [(tile, columns[at : at + step]) for at in range(0, len(columns), step)]
        sizes = [sum(self._sizes(*cut)) for cut in self._cuts]
        self._halves = [[(max(sizes[half::2], default=0),)] for half in (0, 1)]

    def passing(self, rows: np.ndarray) -> Iterator[tuple[Messages, np.ndarray, range]]:
        """For each panel: its messages, the flat array that they fill, and its β strings."""
        matrices = self._dealing.matrices(rows)
        halves = self._scratch.bundles(self._halves, rows.dtype)
        for number, (tile, columns) in enumerate(self._cuts):
            memory, (arriving, packed) = halves[number % 2][0], self._sizes(tile, columns)
            left = columns.start - tile.columns.start
            own = matrices[tile][:, left : left + len(columns)]
            panel, packing = memory[:arriving], memory[arriving : arriving + packed]
            yield partial(self._messages, tile, own, panel, packing), panel, columns

    def _sizes(self, tile: Tile, columns: range) -> tuple[int, int]:
        """The numbers that arrive, and those that must be packed to leave."""
        own = len(tile.rows[self._dealing.rank])
        others = sum(map(len, tile.rows)) - own
        return others * len(columns), 0 if columns == tile.columns else own * len(columns)

    def _messages(
        self, tile: Tile, own: np.ndarray, panel: np.ndarray, packing: np.ndarray
    ) -> tuple[ByRank, ByRank]:
        if len(packing):
            packing.reshape(own.shape)[...] = own
        receives = {}
        for rank, rows in enumerate(tile.rows):
            if rank != self._dealing.rank:
                size = len(rows) * own.shape[1]
                receives[rank], panel = panel[:size], panel[size:]
        return dict.fromkeys(receives, packing if len(packing) else own), receives
