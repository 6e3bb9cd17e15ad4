"""The α–β term of a product space through cuBLAS: kernels/device/opposite_gemm.cu."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..factored_block import Source
from ..layout import Layout
from ..links import split_links
from ..pieces import piece_size
from ..protocol import Array
from . import device, gemm
from .inputs import excited_table
from .launcher import Grid, KernelFile, per_thread
from .opposite_spin import Excitations
from .transfers import upload

_COPIED_COLUMNS, _SUMMED_ROWS, _THREADS = 2048, 4, 256  # The first two are as in the kernels.
_SCRATCH_BYTES = 512 << 20  # So much traffic takes several times as long as its launches.
_ALIGNMENT = 2  # cuBLAS is faster if each row of a matrix starts at a multiple of 16 bytes.

_FILE = KernelFile("opposite_gemm.cu")
_GATHER, _SUM = (_FILE.kernel(name, hot=True) for name in ("gather_terms", "sum_excitations"))
_BATCH = _FILE.struct("RowBatch")


class _Task(NamedTuple):
    """A range of the stored rows, all of one class, with one slot.

    `bras` and `kets` are the β strings of those rows of σ, and of the rows of C that they read.
    """

    rows: range
    slot: int
    terms: int
    bras: range
    kets: range


class GemmMethod:
    """What all symmetry blocks share, on the current device."""

    def __init__(self, excitations: Excitations) -> None:
        self.excitations, beta = excitations, excitations.factors.beta.links
        _, bra, ket, pair, parity = excitations.beta_links()
        shape = len(beta.pairs), len(beta.strings)
        ket = excitations.within_class[ket]
        self.kets = upload(excited_table(shape, pair * shape[1] + bra, ket, parity)).ravel()

    @staticmethod
    def seconds(excitations: Excitations) -> float:
        """Estimate the time of one block."""
        terms = excitations.terms.max(axis=1, initial=0)
        pairs = np.diff(excitations.factors.beta.links.pair_start)
        size, launches = excitations.block_size, 3 * len(terms) * excitations.classes
        return gemm.seconds(size * (terms @ pairs), size * (terms + pairs).sum(), launches)

    def term(self, layout: Layout, on_device: object) -> "GemmTerm":
        return GemmTerm(layout, on_device, self)


class GemmTerm:
    """The term in one block, on the current device."""

    def __init__(self, layout: Layout, on_device: object, shared: GemmMethod) -> None:
        self._layout, self._shared = on_device, shared
        alpha, rows = shared.excitations.factors.alpha.links, np.flatnonzero(layout.width)
        self._rows, self._widths, self._tasks = upload(rows), layout.width[rows], []
        self._pair_start = shared.excitations.factors.beta.links.pair_start.tolist()

        def strings(row: int) -> range:
            return range(layout.first[row], layout.first[row] + layout.columns[row])

        for top, end in pairwise(np.searchsorted(rows, layout.alpha.start).tolist()):
            for slot, terms in enumerate(shared.excitations.terms[:, rows[top:end]]):
                if not terms.any() or self._pair_start[slot] == self._pair_start[slot + 1]:
                    continue
                row = rows[top + terms.argmax()]
                link = alpha.link_start[slot * len(alpha.strings) + row]
                source = split_links(alpha.links[link : link + 1])[0][0]
                most = _aligned(int(terms.max()))
                self._tasks.append(_Task(range(top, end), slot, most, *map(strings, (row, source))))

    def add(self, c: Source, out: Array) -> None:
        for task in self._tasks:
            kets = range(max(task.kets.start, c.left), min(task.kets.stop, c.right))
            if kets:
                self._add_task(task, kets, c, out)

    def _add_task(self, task: _Task, kets: range, c: Source, out: Array) -> None:
        shared, strings = self._shared.excitations, len(self._shared.excitations.within_class)
        first_pair, end_pair = self._pair_start[task.slot : task.slot + 2]
        terms, pairs, columns = task.terms, end_pair - first_pair, _aligned(len(kets))
        inputs = c, shared.alpha, shared.mixed, shared.beta_pairs[first_pair:]
        table = self._shared.kets[first_pair * strings + task.bras.start :], strings
        each = (terms + pairs) * columns + pairs * terms
        step = piece_size(max(1, _SCRATCH_BYTES // (each * out.itemsize)), small=5)
        scratch = device.scratch(min(step, len(task.rows)), each, out.dtype)
        step, scratch = len(scratch), scratch.ravel()
        for done in range(0, len(task.rows), step):
            rows = task.rows[done : done + step]
            count, width = len(rows), int(self._widths[rows[-1]])
            shape = task.slot, terms, pairs, kets.start - task.kets.start, len(kets), columns
            batch = _BATCH(self._rows[rows.start :], count, *shape)
            d = gemm.part(scratch, 0, count, terms, columns)
            w = gemm.part(scratch, d.size, count, pairs, terms)
            products = gemm.part(scratch, d.size + w.size, count, pairs, columns)
            grid = Grid(count * terms * -(-columns // _COPIED_COLUMNS), _THREADS)
            _GATHER.launch(grid, batch, *inputs, d, w, T=out.dtype)
            gemm.multiply(w, d, products)
            grid = per_thread(-(-count // _SUMMED_ROWS) * width)
            arguments = batch, width, *table, products, c.is_folded, out
            _SUM.launch(grid, self._layout, *arguments, T=out.dtype)


def _aligned(count: int) -> int:
    return -(-count // _ALIGNMENT) * _ALIGNMENT
