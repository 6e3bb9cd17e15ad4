"""The term that couples the spins in a product space: kernels/device/opposite_spin.cu."""

from types import SimpleNamespace
from typing import Any

import cupy
import numpy as np

from ...integrals import Tables
from ..factored_block import Source
from ..factors import Factors, StringLinks
from ..layout import Layout
from ..links import make_links, split_links
from ..pieces import piece_size
from ..protocol import Array
from . import device
from .inputs import NO_STRING, cut, device_tables, replaced_table, uploaded
from .launcher import WARP_SIZE, Grid, KernelFile
from .transfers import upload

_TILE_HEIGHT, _TILE_WIDTH, _DOUBLE_STEP = 16, 8, 8  # These are as in the kernels.
_PASS_TERMS = {"f": 72, "c": 32}
_STATIC_BYTES = 3 << 10  # A block's static shared memory, and what the driver reserves for it.
_FEWEST_TILES = 4  # A pass over C takes at least so many tiles of β pairs, to repay reading C.
_THREADS, _MOST_THREADS = 192, 384
# If at least this share of all (β string, orbital pair) are excitations, dense tiles are used. The
# figure is an estimate from the rates of tensor cores and of shared memory.
_WORTH_TILES = 0.25
_OPTIONAL_FIELDS = "link_start", "links", "replaced", "nearest", "tile_of"

_FILE = KernelFile("opposite_spin.cu")
_MAXIMA = _FILE.kernel("row_maxima")
_MULTIPLY = _FILE.kernel("multiply_opposite", hot=True, Listed=(False, True))
_ROW_MEMORY = _FILE.struct("RowMemory")


class OppositeSpin:
    """The excitations and integrals that all symmetry blocks share, on the current device."""

    def __init__(self, factors: Factors, tables: Tables) -> None:
        alpha, beta = factors.alpha.links, factors.beta.links
        self.alpha = uploaded(
            links=alpha.links,
            link_start=alpha.link_start,
            pairs=alpha.pairs,
            pair_start=alpha.pair_start,
            strings=len(alpha.strings),
            electrons=alpha.electrons,
        )
        self.beta = _beta_moves(beta)
        self.mixed = SimpleNamespace(values=device_tables(tables).mixed, pairs=len(tables.mixed))
        sums = np.zeros(len(tables.mixed))
        for pair in alpha.pairs:
            row = tables.mixed[pair, beta.pairs]
            sums[pair] = np.abs(row.view(float)).sum()
        self.pair_sums = upload(sums)
        terms = np.diff(alpha.link_start).reshape(self.beta.slots, -1)
        terms[0] -= max(alpha.electrons - 1, 0)  # All p†p of a string are one term.
        terms = np.minimum(terms.max(axis=1, initial=0), _PASS_TERMS[tables.dtype.kind])
        per_tile = -(-terms // _DOUBLE_STEP) * _DOUBLE_STEP * _TILE_WIDTH
        tiles = -(-np.diff(beta.pair_start) // _TILE_WIDTH)
        self.tile_weights = int(per_tile.max())
        if self.beta.links is None:  # A pass over the table takes a tile of pairs for each lane.
            tiles = np.minimum(tiles, WARP_SIZE)
        self.slot_weights = int((per_tile * tiles).max())


class OppositeSpinTerm:
    """The term in one block, on the current device."""

    def __init__(self, layout: Layout, on_device: object, shared: OppositeSpin) -> None:
        self._layout, self._shared, self._rows = on_device, shared, len(layout.width)
        self._width, dtype = int(layout.width.max(initial=0)), shared.mixed.values.dtype
        limits, size = device.limits(), dtype.itemsize
        least = min(shared.slot_weights, _FEWEST_TILES * shared.tile_weights)
        fitting = piece_size((limits.block_bytes - _STATIC_BYTES) // size - least, small=0)
        self._is_spilled = self._width > fitting
        sums = 0 if self._is_spilled else self._width
        # Two blocks on a multiprocessor are best: one computes while the other waits at a barrier.
        free = (limits.block_bytes // 2 - _STATIC_BYTES) // size - sums
        self._threads = _THREADS
        if free < min(shared.slot_weights, 3 * _FEWEST_TILES * shared.tile_weights):
            free = (limits.block_bytes - _STATIC_BYTES) // size - sums
            self._threads = _MOST_THREADS if limits.capability == 90 and size == 8 else _THREADS
        self._weights = min(piece_size(free, small=least), shared.slot_weights)
        self._shared_bytes = (self._weights + sums) * size

    def add(self, c: Source, out: Array) -> None:
        if not self._shared.slot_weights:  # One spin has no electrons.
            return
        maxima, blocks, stride, spilled = cupy.empty(self._rows), self._rows, 0, None
        _MAXIMA.launch(Grid(self._rows, _THREADS), self._layout, c, maxima, T=out.dtype)
        if self._is_spilled:
            stride = self._width * out.itemsize // 8
            resident = device.limits().multiprocessors * _MOST_THREADS // self._threads
            spilled = device.scratch(min(blocks, resident), stride, np.dtype(np.uint64))
            blocks = len(spilled)
        grid = Grid(blocks, self._threads, self._shared_bytes)
        arguments = maxima, _ROW_MEMORY(spilled, stride, self._weights), c.is_folded, out
        instance = {"Spilled": self._is_spilled, "Listed": self._shared.beta.links is not None}
        _MULTIPLY.launch(grid, self._layout, c, self._shared, *arguments, T=out.dtype, **instance)


def _beta_moves(links: StringLinks) -> SimpleNamespace:
    start, count, slots = links.classes.start, len(links.strings), len(links.pair_start) - 1
    pair_firsts, pair_places = cut(links.pair_start, _TILE_WIDTH)
    pairs = np.repeat(links.pairs[pair_firsts], _TILE_WIDTH)
    pairs[pair_places] = links.pairs
    slot, bra = np.divmod(np.repeat(np.arange(slots * count), np.diff(links.link_start)), count)
    bra = (np.arange(count) - np.repeat(start[:-1], np.diff(start)))[bra]
    ket, pair, parity = split_links(links.links)
    fields: dict[str, Any] = dict.fromkeys(_OPTIONAL_FIELDS)
    if len(ket) < _WORTH_TILES * count * len(links.pairs):
        lists = slot * count + ket
        fields["link_start"] = np.append(0, np.cumsum(np.bincount(lists, minlength=slots * count)))
        fields["links"] = make_links(bra, pair_places[pair], parity)[np.lexsort((bra, lists))]
    else:
        # In a tile, the entry of (row, column) is [row % 8][column / 2][row / 8][column % 2].
        string_firsts, string_places = cut(start, 2 * _TILE_HEIGHT)
        fields["tile_of"], row = np.divmod(string_places, _TILE_HEIGHT)
        of_string = fields["tile_of"] * len(pair_firsts) * 128 + row % 8 * 16 + row // 8 * 2
        tile, column = np.divmod(pair_places, _TILE_WIDTH)
        places = of_string[ket] + (tile * 128 + column // 2 * 4 + column % 2)[pair]
        shape = 2 * len(string_firsts), len(pair_firsts), 128
        fields["replaced"] = replaced_table(shape, places, bra, parity)
        fields["nearest"] = np.full(shape[0] * shape[1], NO_STRING, np.uint32)
        np.minimum.at(fields["nearest"], places // 128, bra.astype(np.uint32))
    slot_start = np.searchsorted(pair_firsts, links.pair_start)
    return uploaded(pairs=pairs, slot_start=slot_start, strings=count, slots=slots, **fields)
