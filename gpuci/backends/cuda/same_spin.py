"""Hα C and C Hβᵀ in a product space, through the kernels of kernels/device/same_spin.cu."""

from typing import NamedTuple

import cupy
import numpy as np

from ..factored_block import Source
from ..factors import SpinFactor
from ..layout import Layout
from ..pieces import piece_size
from ..protocol import Array
from . import device
from .inputs import cut, uploaded
from .launcher import WARP_SIZE, Grid, KernelFile, per_thread
from .transfers import upload

SCRATCH_BYTES = 128 << 20  # Transposed rows of C may take this, or a quarter of a vector.
_GROUP_SIZE, _TRANSPOSING_WARPS = 32, 8  # As in the kernels.
_BLOCK_GROUPS, _BLOCK_RUNS = 1, 4

_FILE = KernelFile("same_spin.cu")
_GROUP, _TRANSPOSE = _FILE.kernel("group_columns"), _FILE.kernel("transpose_pieces")
_BETA, _ALPHA = _FILE.kernel("multiply_beta", hot=True), _FILE.kernel("multiply_alpha", hot=True)


class _Squares(NamedTuple):
    groups: int
    runs: int
    block_runs: int

    @property
    def grid(self) -> Grid:
        blocks = -(-self.groups // _BLOCK_GROUPS) * -(-self.runs // self.block_runs)
        return Grid(blocks, _BLOCK_GROUPS * self.block_runs * WARP_SIZE)


class GroupedMatrix:
    """The matrix of one spin on the current device, as the argument for a GroupedMatrix."""

    def __init__(self, factor: SpinFactor) -> None:
        start, dtype = factor.links.classes.start, factor.values.dtype
        firsts, places = cut(start, _GROUP_SIZE)
        self.groups, self.edges = len(firsts), upload(np.append(firsts, start[-1]))
        self.group_of = upload(places // _GROUP_SIZE)
        self.column_start = self.columns = self.values = None
        matrix = uploaded(row_start=factor.row_start, columns=factor.columns, values=factor.values)
        grid = per_thread(self.groups * WARP_SIZE, WARP_SIZE)
        counts = cupy.empty(self.groups, np.int64)
        _GROUP.launch(grid, matrix, self, counts, None, None, T=dtype)
        column_start = np.append(0, np.cumsum(counts.get()))
        self.column_start = upload(column_start)
        self.columns = cupy.empty((int(column_start[-1]), 2), np.uint64)
        self.values = cupy.zeros(len(matrix.values) + 1, dtype)
        _GROUP.launch(grid, matrix, self, None, self.columns, self.values, T=dtype)


class SameSpinTerms:
    """The two terms in one block, on the current device."""

    def __init__(
        self, layout: Layout, on_device: object, alpha: GroupedMatrix, beta: GroupedMatrix
    ) -> None:
        self._layout, self._alpha, self._beta = on_device, alpha, beta
        self._columns = int(layout.columns.max(initial=0))
        # Pieces also end where another rank's rows, which have no width here, begin or end.
        changes = 1 + np.flatnonzero(np.diff(layout.width > 0))
        firsts = cut(np.union1d(layout.alpha.start, changes), WARP_SIZE)[0]
        ends = np.append(firsts, len(layout.width))[1:]
        widths = np.maximum.reduceat(layout.width, firsts)
        self._pieces = upload(np.column_stack([firsts, ends, widths])[widths > 0])

    def write_beta(self, c: Source, out: Array) -> None:
        """out = C Hβᵀ + shift C, for as many rows at a time as can be transposed."""
        tiles, pieces = -(-self._columns // WARP_SIZE), self._pieces
        each, free = tiles * WARP_SIZE**2, max(SCRATCH_BYTES // out.itemsize, out.size // 4)
        step = min(piece_size(max(free // each, 1), small=1), len(pieces))
        panels = device.scratch(step, each, out.dtype)
        for start in range(0, len(pieces), len(panels)):
            batch = pieces[start : start + len(panels)]
            grid = Grid(len(batch) * tiles, _TRANSPOSING_WARPS * WARP_SIZE)
            _TRANSPOSE.launch(grid, self._layout, batch, tiles, c, panels, T=out.dtype)
            squares, beta = _Squares(tiles, len(batch), _BLOCK_RUNS), self._beta
            arguments = batch, panels, beta, beta.group_of, c.shift, c.is_folded, out
            _BETA.launch(squares.grid, self._layout, squares, *arguments, T=out.dtype)

    def add_alpha(self, c: Source, out: Array) -> None:
        """out += Hα C."""
        runs = -(-min(self._columns, c.right - c.left) // WARP_SIZE)
        squares = _Squares(self._alpha.groups, runs, _BLOCK_RUNS)
        arguments = squares, c, self._alpha, c.is_folded, out
        _ALPHA.launch(squares.grid, self._layout, *arguments, T=out.dtype)
