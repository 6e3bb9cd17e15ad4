"""Which rank owns which rows of a block of a product space.

The cutting of the other ranks' rows into panels, and the messages that fill each.
"""

import copy
import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from ...backends.layout import Layout
from ...parallel.messages import ByRank, Messages, Scratch
from ...runtime.communicator import LocalIndices

LONGEST_RUN = 32  # The rows that the kernels work on at once.
_BAND = 4  # The rows that the kernels cannot split.
_FEWEST_RUNS = 4  # For each rank, where shorter runs make that possible.
_ROW_COST = 0.25  # Of a column that a row reads but does not store.

PANEL_COLUMNS = 64  # The kernels take multiples of this.
SMALLEST_PANEL = 1 << 18  # Numbers. Less would save nothing worth the extra messages.
_ROOM = 1.1  # For a panel, relative to one rank's rows. Smaller ones slow the kernels.


@dataclass(frozen=True, eq=False)
class Tile:
    """A class of α strings with the class of β strings that fits it: a dense matrix.

    Attributes
    ----------
    runs, rows
        For each rank, the runs of rows that it owns, and all their rows.
    """

    columns: range
    runs: list[list[range]]
    rows: list[np.ndarray]


class StringPartition:
    """Runs of α strings, dealt out by their work.

    Every rank gets runs from all over every class. So the ranks are evenly loaded not only in
    total, but at every stage of a product, and need not wait for each other.

    Attributes
    ----------
    tiles
        By their first row.
    layout
        That of this rank's part, in which the rows of other ranks have no width.
    owned
        Whether each row is this rank's.
    start, size
        Where each own row begins if those are written out in full, and their size.
    visiting
        The place of another rank's row among all such rows of its tile, by rank.
    """

    def __init__(self, whole: Layout, rank: int, ranks: int) -> None:
        self.rank, self.ranks = rank, ranks
        classes = [range(a, b) for a, b in pairwise(whole.alpha.start) if whole.columns[a]]
        length = LONGEST_RUN
        while length > 1 and sum(map(len, classes)) < length * _FEWEST_RUNS * ranks:
            length //= 2
        work = np.append(0, np.cumsum(whole.width + _ROW_COST * whole.columns))
        loads = [(0.0, owner) for owner in range(ranks)]
        self.owned = owned = np.zeros(len(whole.width), bool)
        self.visiting = np.zeros(len(whole.width), np.int64)
        self.tiles: dict[int, Tile] = {}
        for rows in classes:
            runs = _even_runs(rows, length, ranks)
            dealt: list[list[range]] = [[] for _ in range(ranks)]
            for run in sorted(runs, key=lambda run: work[run.start] - work[run.stop]):
                load, owner = loads[0]
                heapq.heapreplace(loads, (load + work[run.stop] - work[run.start], owner))
                dealt[owner].append(run)
            dealt = [sorted(runs, key=lambda run: run.start) for runs in dealt]
            listed = [np.array([row for run in runs for row in run], np.int64) for runs in dealt]
            first = int(whole.first[rows.start])
            columns = range(first, first + int(whole.columns[rows.start]))
            self.tiles[rows.start] = Tile(columns, dealt, listed)
            owned[listed[rank]] = True
            visitors = np.concatenate(listed[:rank] + listed[rank + 1 :])
            self.visiting[visitors] = np.arange(len(visitors))

        self.layout = layout = copy.copy(whole)
        layout.width = whole.width * owned
        layout.offset = np.append(0, np.cumsum(layout.width))
        layout.size = int(layout.offset[-1])
        start = np.append(0, np.cumsum(whole.columns * owned))
        self.start, self.size = start[:-1], int(start[-1])
        firsts = np.flatnonzero(owned & ~np.append(False, owned[:-1]))
        offsets = np.append(layout.offset[firsts], layout.size)
        self.share = LocalIndices(whole.size, whole.offset[firsts], offsets)

    def matrices(self, rows: np.ndarray) -> dict[Tile, np.ndarray]:
        """The own rows of each tile, as views of a flat array that has them all in full."""
        views = {}
        for first, tile in self.tiles.items():
            shape = len(tile.rows[self.rank]), len(tile.columns)
            views[tile] = rows[self.start[first] :][: shape[0] * shape[1]].reshape(shape)
        return views


def _even_runs(rows: range, longest: int, ranks: int) -> list[range]:
    """Runs of about one length, equally many for each rank."""
    count, band = -(-len(rows) // (longest * ranks)) * ranks, min(longest, _BAND)
    edges = (-(-len(rows) * k // (count * band)) * band for k in range(count + 1))
    return [rows[a:b] for a, b in pairwise(edges) if rows[a:b]]


class Panels:
    """Two panels are in memory at a time: the one in use, and the one that is arriving."""

    def __init__(self, dealing: StringPartition, scratch: Scratch) -> None:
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
