"""Which rank owns which rows of a block of a product space."""

import copy
import heapq
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..backends.layout import Layout
from ..team import Share

LONGEST_RUN = 32  # The rows that the kernels work on at once.
_BAND = 4  # The rows that the kernels cannot split.
_FEWEST_RUNS = 4  # For each rank, where shorter runs make that possible.
_ROW_COST = 0.25  # Of a column that a row reads but does not store.


@dataclass(frozen=True, eq=False)
class Tile:
    """A class of α strings with the class of β strings that fits it: a dense matrix.

    Attributes:
        runs, rows: For each rank, the runs of rows that it owns, and all their rows.
    """

    columns: range
    runs: list[list[range]]
    rows: list[np.ndarray]


class Dealing:
    """Runs of α strings, dealt out by their work.

    Every rank gets runs from all over every class. So the ranks are evenly loaded not only in
    total, but at every stage of a product, and need not wait for each other.

    Attributes:
        tiles: By their first row.
        layout: That of this rank's part, in which the rows of other ranks have no width.
        owned: Whether each row is this rank's.
        start, size: Where each own row begins if those are written out in full, and their size.
        visiting: The place of another rank's row among all such rows of its tile, by rank.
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
        self.share = Share(whole.size, whole.offset[firsts], offsets)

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
