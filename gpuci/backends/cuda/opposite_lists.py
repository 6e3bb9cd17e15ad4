"""The α–β term of a product space from lists of excitations: kernels/device/opposite_lists.cu."""

import cupy
import numpy as np

from ..factored_block import Source
from ..layout import Layout
from ..links import make_links
from ..pieces import piece_size
from ..protocol import Array
from . import device
from .inputs import uploaded
from .launcher import Grid, KernelFile
from .opposite_spin import Excitations
from .transfers import upload

_STEP_TERMS, _PASS_TERMS, _MOST_THREADS = 8, 64, 512  # These are as in the kernels.
_STATIC_BYTES = 3 << 10  # A block's static shared memory, and what the driver reserves for it.
_FEWEST_PAIRS = 32  # A pass over C takes at least so many β pairs, to repay reading C.
_RATE = 2e12  # Multiply-adds per second; each reads 8 bytes of shared memory.

_FILE = KernelFile("opposite_lists.cu")
_MAXIMA, _MULTIPLY = _FILE.kernel("row_maxima"), _FILE.kernel("multiply_opposite", hot=True)
_ROW_MEMORY = _FILE.struct("RowMemory")


class ListMethod:
    """What all symmetry blocks share, on the current device, as the kernels' `OppositeSpin`."""

    def __init__(self, excitations: Excitations) -> None:
        factors, self.alpha, self.mixed = excitations.factors, excitations.alpha, excitations.mixed
        beta, slots = factors.beta.links, len(excitations.terms)
        slot, bra, ket, pair, parity = excitations.beta_links()
        count, bra = len(beta.strings), excitations.within_class[bra]
        lists = slot * count + ket
        self.beta = uploaded(
            links=make_links(bra, pair, parity)[np.lexsort((bra, lists))],
            link_start=np.append(0, np.cumsum(np.bincount(lists, minlength=slots * count))),
            pairs=beta.pairs,
            pair_start=beta.pair_start,
            strings=count,
            electrons=beta.electrons,
        )
        sums = np.zeros(len(factors.mixed))
        for pair in factors.alpha.links.pairs:
            sums[pair] = np.abs(factors.mixed[pair, beta.pairs].view(float)).sum()
        self.pair_sums, self.slots = upload(sums), slots
        terms = np.minimum(excitations.terms.max(axis=1, initial=0), _PASS_TERMS)
        per_pair = -(-terms // _STEP_TERMS) * _STEP_TERMS
        self.pair_weights = int(per_pair.max())
        self.slot_weights = int((per_pair * np.diff(beta.pair_start)).max())

    @staticmethod
    def seconds(excitations: Excitations) -> float:
        """Estimate the time of one block."""
        beta, terms = excitations.factors.beta.links, excitations.terms
        links = np.diff(beta.link_start).reshape(len(terms), -1)
        return float(terms.sum(axis=1) @ links.sum(axis=1)) / excitations.classes / _RATE

    def term(self, layout: Layout, on_device: object) -> "ListTerm":
        return ListTerm(layout, on_device, self)


class ListTerm:
    """The term in one block, on the current device."""

    def __init__(self, layout: Layout, on_device: object, shared: ListMethod) -> None:
        self._layout, self._shared, self._rows = on_device, shared, len(layout.width)
        self._width, size = int(layout.width.max(initial=0)), shared.mixed.values.itemsize
        block_bytes = device.limits().block_bytes
        least = min(shared.slot_weights, _FEWEST_PAIRS * shared.pair_weights)
        fitting = piece_size((block_bytes - _STATIC_BYTES) // size - least, small=0)
        self._is_spilled = self._width > fitting
        sums = 0 if self._is_spilled else self._width
        # Two blocks on a multiprocessor are best: one computes while the other waits at a barrier.
        free, self._threads = (block_bytes // 2 - _STATIC_BYTES) // size - sums, _MOST_THREADS // 2
        if free < min(shared.slot_weights, 3 * least):
            free, self._threads = (block_bytes - _STATIC_BYTES) // size - sums, _MOST_THREADS
        self._weights = min(piece_size(free, small=least), shared.slot_weights)
        self._shared_bytes = (self._weights + sums) * size

    def add(self, c: Source, out: Array) -> None:
        if not self._shared.slot_weights:  # One spin has no electrons.
            return
        maxima, blocks, stride, spilled = cupy.empty(self._rows), self._rows, 0, None
        _MAXIMA.launch(Grid(self._rows, _MOST_THREADS // 2), self._layout, c, maxima, T=out.dtype)
        if self._is_spilled:
            stride = self._width * out.itemsize // 8
            resident = device.limits().multiprocessors * _MOST_THREADS // self._threads
            spilled = device.scratch(min(blocks, resident), stride, np.dtype(np.uint64))
            blocks = len(spilled)
        grid = Grid(blocks, self._threads, self._shared_bytes)
        arguments = maxima, _ROW_MEMORY(spilled, stride, self._weights), c.is_folded, out
        instance = {"T": out.dtype, "Spilled": self._is_spilled}
        _MULTIPLY.launch(grid, self._layout, c, self._shared, *arguments, **instance)
