"""Hα C and C Hβᵀ in a product space, through cuBLAS and kernels/device/same_spin.cu."""

from collections.abc import Iterator
from itertools import pairwise
from types import SimpleNamespace
from typing import NamedTuple

import cupy
import numpy as np

from ..factored_block import Source
from ..factors import SpinFactor
from ..layout import Layout
from ..pieces import piece_size
from ..protocol import Array
from . import device, gemm
from .inputs import uploaded
from .launcher import WARP_SIZE, Grid, KernelFile
from .transfers import upload

_SQUARE_WARPS = 8  # As in the kernels.
_SCRATCH_BYTES = 128 << 20  # The copies of C that are multiplied at once take this.
_DENSE_BYTES = 32 << 20, 2 << 30  # A dense matrix may take one vector's memory, within this range.
_SPARSE_RATE = 7e11  # Multiply-adds per second; each reads 8 bytes from the second-level cache.

_FILE = KernelFile("same_spin.cu")
_COPY, _STORE = _FILE.kernel("copy_pieces"), _FILE.kernel("store_products", hot=True)
_PIECES = _FILE.struct("Pieces")


class SpinMatrix:
    """Hα or Hβ on the current device.

    Attributes
    ----------
    dense
        The matrix of each class by its first string, if that is faster for a space with
        `other_strings` strings of the other spin. Otherwise it is empty.
    """

    def __init__(self, factor: SpinFactor, other_strings: int) -> None:
        row_start, columns, values = factor.row_start, factor.columns, factor.values
        self.sparse = uploaded(row_start=row_start, columns=columns, values=values)
        self.dense: dict[int, Array] = {}
        start = factor.links.classes.start
        elements, classes = int(np.square(np.diff(start)).sum()), len(start) - 1
        positions = other_strings / max(classes, 1)
        allowed = np.clip(start[-1] * other_strings * values.itemsize, *_DENSE_BYTES)
        if elements * values.itemsize > allowed or not gemm.is_preferred(
            gemm.seconds(elements * positions, 0, classes), len(values) * positions / _SPARSE_RATE
        ):
            return
        for top, end in pairwise(start.tolist()):
            size, entries = end - top, slice(row_start[top], row_start[end])
            rows = np.repeat(np.arange(size), np.diff(row_start[top : end + 1]))
            matrix = self.dense[top] = cupy.zeros((size, size), values.dtype)
            places = upload(rows * size + columns[entries] - top)
            matrix.ravel()[places] = self.sparse.values[entries]


class _Piece(NamedTuple):
    """The end of the kernels' `Piece`."""

    first_source: int
    sources: int
    first_result: int
    results: int
    first_position: int
    positions: int


class _Batch(NamedTuple):
    """Pieces that are in the scratch memory together, each at its offset."""

    pieces: list[tuple[int, _Piece]]
    on_device: SimpleNamespace
    grid: Grid


class SameSpinTerm:
    """The term of one spin (0 is α) in one block, on the current device."""

    def __init__(self, layout: Layout, on_device: object, matrix: SpinMatrix, spin: int) -> None:
        self._layout, self._on_device, self._matrix, self._spin = layout, on_device, matrix, spin
        self._rows = rows = np.flatnonzero(layout.width)
        self._stored_rows, self._dense = upload(rows), dict(matrix.dense)
        edges = np.searchsorted(rows, layout.alpha.start).tolist()
        tops = pairwise(layout.alpha.start.tolist())
        # Each class has its α strings, and a range of the stored rows.
        self._classes = [
            (range(*strings), range(*stored))
            for strings, stored in zip(tops, pairwise(edges), strict=True)
            if stored[0] < stored[1]
        ]
        for strings, stored in self._classes if self._dense and not spin else ():
            if len(stored) < len(strings):
                own = self._stored_rows[stored.start : stored.stop] - strings.start
                self._dense[strings.start] = self._dense[strings.start][own]

        whole = list(self._pieces(0, len(layout.beta.order), 2**62))
        self._least = max((x.sources * min(x.positions, WARP_SIZE) for x in whole), default=1)
        wanted = piece_size(_SCRATCH_BYTES // matrix.sparse.values.itemsize, small=0)
        wanted = min(wanted, sum(x.sources * x.positions for x in whole))
        self._units = max(1, -(-wanted // self._least))
        self._plans: dict[tuple[int, int, int], list[_Batch]] = {}
        self._plan(0, len(layout.beta.order), self._units * self._least)

    def apply(self, c: Source, out: Array) -> None:
        """Write out = C Hβᵀ + shift C, or add Hα C."""
        copies = 2 if self._dense else 1
        scratch = device.scratch(self._units, copies * self._least, out.dtype).reshape(copies, -1)
        x, y = scratch[0], scratch[1] if self._dense else None
        for pieces, on_device, grid in self._plan(c.left, c.right, len(x)):
            _COPY.launch(grid, on_device, c, x, T=out.dtype)
            for offset, piece in pieces if self._dense else ():
                matrix, results = self._dense[piece.first_source], piece.results
                gemm.multiply(
                    matrix[:results] if self._spin else matrix[-results:],
                    gemm.part(x, offset, piece.sources, piece.positions),
                    gemm.part(y, offset, results, piece.positions),
                )
            arguments = self._matrix.sparse, x, y, c.shift, c.is_folded, out
            _STORE.launch(grid, self._on_device, on_device, *arguments, T=out.dtype)

    def _pieces(self, left: int, right: int, capacity: int) -> Iterator[_Piece]:
        """Cut C, between two β strings, into pieces of at most `capacity` elements.

        Under spin flip, later rows store more columns. Results that are not stored are left out.
        """
        layout = self._layout
        for strings, stored in self._classes:
            widths = layout.width[self._rows[stored.start : stored.stop]]
            first, columns = int(layout.first[strings.start]), int(layout.columns[strings.start])
            step = capacity // (columns if self._spin else len(strings))
            step -= step % WARP_SIZE if step > WARP_SIZE else 0
            if self._spin:
                for done in range(0, len(stored), step):
                    own = widths[done : done + step]
                    yield _Piece(first, columns, first, int(own[-1]), stored[done], len(own))
                continue
            end = min(right - first, int(widths[-1]))
            for column in range(max(left - first, 0), end, step):
                results = stored[int(np.searchsorted(widths, column, "right")) :]
                positions = column, min(step, end - column)
                yield _Piece(strings.start, len(strings), results.start, len(results), *positions)

    def _plan(self, left: int, right: int, capacity: int) -> list[_Batch]:
        if (left, right, capacity) not in self._plans:
            groups: list[list[tuple[int, _Piece]]] = []
            used = capacity
            for piece in self._pieces(left, right, capacity):
                if used + piece.sources * piece.positions > capacity:
                    groups.append([])
                    used = 0
                groups[-1].append((used, piece))
                used += piece.sources * piece.positions
            self._plans[left, right, capacity] = plan = list(map(self._batch, groups))
            device.keep(self, plan)
        return self._plans[left, right, capacity]

    def _batch(self, pieces: list[tuple[int, _Piece]]) -> _Batch:
        table, blocks = [], 0
        for offset, piece in pieces:
            table.append((offset, blocks, *piece))
            blocks += -(-piece.sources // WARP_SIZE) * -(-piece.positions // WARP_SIZE)
        on_device = _PIECES(upload(np.array(table)), len(table), self._stored_rows, self._spin)
        return _Batch(pieces, on_device, Grid(blocks, _SQUARE_WARPS * WARP_SIZE))
