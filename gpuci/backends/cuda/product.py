"""Blocks of product spaces on the device. kernels/device/product.cu describes each step."""

from collections.abc import Iterator
from types import SimpleNamespace

import cupy
import numpy as np

from ...determinants import ProductSpace
from ...tables import Tables
from ..factored_block import OTHER_TERMS, OWN_TERMS, FactoredBlock, Source
from ..factors import Factors, SpinFactor, StringLinks
from ..layout import Layout
from ..links import INDEX_SHIFT
from ..protocol import Array, Backend, Sector
from . import device
from .inputs import device_tables
from .launcher import SCALARS, WARP_SIZE, Grid, Kernel, per_thread, per_warp
from .signatures import Struct
from .transfers import upload

SCRATCH_BYTES = 128 << 20  # Or an eighth of a vector, if that is more.
_PIECE_ROWS, _CHUNK_PAIRS, _SQUARE_WARPS = 4, 16, 8

_INDICES = "const i64*"
_LAYOUT = Struct(
    "BlockLayout",
    **dict.fromkeys(("first", "columns", "offset", "alpha_order", "beta_order"), _INDICES),
    beta_strings="i64",
    flip="i64",
)
_SOURCE = Struct(
    "SourceRows<T>",
    vector="const T*",
    mirror="const T*",
    **dict.fromkeys(("offset", "mirror_offset", "split"), _INDICES),
    left="i64",
    right="i64",
)
_ENERGIES = Struct("StringEnergies", own="const double*", occupied="const i32*", electrons="i64")
_MATRIX = Struct("SpinMatrix<T>", row_start=_INDICES, columns="const i32*", values="const T*")
_LINKS = Struct(
    "StringLinks",
    links="const u64*",
    link_start=_INDICES,
    pairs="const i32*",
    pair_start=_INDICES,
    strings="i64",
    electrons="i64",
)
_SHAPE = {"layout": _LAYOUT, "tiling": Struct("Tiling", count="i64", tiles="i64")}


def _kernel(name: str, *, hot: bool = False, **parameters: str | Struct) -> Kernel:
    templates = None if name == "diagonal" else {"T": SCALARS}
    return Kernel(
        "product.cu",
        f"product_{name}",
        templates=templates,
        parameters=_SHAPE | parameters,
        hot=hot,
    )


_DIAGONAL = _kernel(
    "diagonal", alpha=_ENERGIES, beta=_ENERGIES, coulomb="const double*", norb="i64", out="double*"
)
_COMPRESS = _kernel("compress", whole="const T*", vector="T*")
_EXPAND = _kernel("expand", vector="const T*", whole="T*")
_MIRROR = _kernel("mirror", c=_SOURCE, mirror="T*")
_TRANSPOSE = _kernel("transpose", pieces=_INDICES, c=_SOURCE, panels="T*")
_SAME_SPIN = _kernel(
    "same_spin",
    hot=True,
    pieces=_INDICES,
    c=_SOURCE,
    panels="const T*",
    alpha=_MATRIX,
    beta=_MATRIX,
    job=Struct("SameSpinJob", shift="double", terms="i32", is_folded="bool"),
    out="T*",
)
_MOVE_ALPHA = _kernel(
    "move_alpha",
    hot=True,
    pieces=_INDICES,
    c=_SOURCE,
    alpha=_LINKS,
    beta=Struct("PairChunks", chunks=_INDICES, count="i64", pairs="const i32*", pair_count="i64"),
    mixed=Struct("MixedTable<T>", values="const T*", pairs="i64"),
    moved="T*",
)
_MOVE_BETA = _kernel(
    "move_beta",
    hot=True,
    pieces=_INDICES,
    beta=Struct("ColumnLinks", links="const u64*", start=_INDICES),
    pair_count="i64",
    is_folded="bool",
    moved="const T*",
    out="T*",
)


class CudaProduct(FactoredBlock):
    def __init__(
        self, backend: Backend, tables: Tables, space: ProductSpace, sector: Sector | None
    ) -> None:
        self._device = cupy.cuda.runtime.getDevice()
        super().__init__(backend, tables, space, sector)
        self._factors = device.resident(self.factors, _upload_factors)
        self._mixed = SimpleNamespace(values=device_tables(tables).mixed, pairs=len(tables.mixed))

    def diagonal(self) -> Array:
        factors = self._factors
        with device.on_device(self._device):
            out = cupy.empty(self.size)
            arguments = factors.alpha, factors.beta, factors.coulomb, self.factors.norb, out
            _DIAGONAL.launch(self._row_grid, self._layout, self._rows, *arguments)
            return out

    def expand(self, vector: Array, out: Array) -> None:
        with device.on_device(self._device):
            vector = cupy.ascontiguousarray(vector, out.dtype)
            _EXPAND.launch(self._row_grid, self._layout, self._rows, vector, out, T=out.dtype)

    def compress(self, vector: Array) -> Array:
        with device.on_device(self._device):
            whole, out = cupy.ascontiguousarray(vector), cupy.empty(self.size, vector.dtype)
            _COMPRESS.launch(self._row_grid, self._layout, self._rows, whole, out, T=out.dtype)
            return out

    def _adopt(self, layout: Layout) -> None:
        tiles = -(-int(layout.columns.max(initial=0)) // WARP_SIZE)
        self._rows = SimpleNamespace(count=len(layout.first), tiles=tiles)
        self._row_grid = per_warp(len(layout.first) * tiles)
        with device.on_device(self._device):
            super()._adopt(layout)
            self._layout = _uploaded(
                first=layout.first,
                columns=layout.columns,
                offset=layout.offset,
                alpha_order=layout.alpha.order,
                beta_order=layout.beta.order,
                beta_strings=len(layout.beta.order),
                flip=layout.flip,
            )
            self._pieces = {n: upload(_row_pieces(layout, n)) for n in (_PIECE_ROWS, WARP_SIZE)}
            device.keep(self)

    def _empty(self, size: int, dtype: np.dtype) -> Array:
        with device.on_device(self._device):
            return cupy.empty(size, dtype)

    def _apply(self, source: Source, out: Array) -> None:
        if not self.size:
            return
        with device.on_device(self._device):
            if source.is_folded:
                arguments = self._layout, self._rows, source, source.mirror
                _MIRROR.launch(self._row_grid, *arguments, T=out.dtype)
            self._same_spin_terms(source, out)
            if source.terms & OTHER_TERMS:
                self._add_cross_term(source, out)

    def _same_spin_terms(self, c: Source, out: Array) -> None:
        matrices = self._factors.alpha, self._factors.beta
        for shape, panels in self._batches(WARP_SIZE, 1, out):
            grid = Grid(shape[1].count * self._rows.tiles, _SQUARE_WARPS * WARP_SIZE)
            if c.terms & OWN_TERMS:
                _TRANSPOSE.launch(grid, *shape, c, panels, T=out.dtype)
            _SAME_SPIN.launch(grid, *shape, c, panels, *matrices, c, out, T=out.dtype)

    def _add_cross_term(self, c: Source, out: Array) -> None:
        alpha, chunks, beta = self._factors.links, self._factors.chunks, self._factors.column_links
        if not chunks.count:
            return
        for shape, moved in self._batches(_PIECE_ROWS, chunks.pair_count, out):
            tiles, threads = shape[1].count * self._rows.tiles, _PIECE_ROWS * WARP_SIZE
            grid = Grid(tiles * chunks.count, threads)
            _MOVE_ALPHA.launch(grid, *shape, c, alpha, chunks, self._mixed, moved, T=out.dtype)
            grid = per_thread(tiles * threads, threads)
            _MOVE_BETA.launch(
                grid, *shape, beta, chunks.pair_count, c.is_folded, moved, out, T=out.dtype
            )

    def _batches(self, rows: int, depth: int, out: Array) -> Iterator[tuple[tuple, Array]]:
        """(layout, tiling, pieces of `rows` rows), and scratch of `depth` numbers per element."""
        pieces, tiles = self._pieces[rows], self._rows.tiles
        each = rows * depth * tiles * WARP_SIZE
        budget = max(SCRATCH_BYTES // out.itemsize, self.size // 8)
        step = min(max(budget // each, 1), len(pieces))
        scratch = cupy.empty(step * each, out.dtype)
        for start in range(0, len(pieces), step):
            batch = pieces[start : start + step]
            yield (self._layout, SimpleNamespace(count=len(batch), tiles=tiles), batch), scratch


def _pieces(start: np.ndarray, step: int) -> np.ndarray:
    """(begin, end) of at most `step` items within each of the ranges that `start` delimits."""
    ranges = zip(start[:-1].tolist(), start[1:].tolist(), strict=True)
    found = [(i, min(i + step, end)) for begin, end in ranges for i in range(begin, end, step)]
    return np.array(found, np.int64).reshape(-1, 2)


def _row_pieces(layout: Layout, step: int) -> np.ndarray:
    """(begin, end, greatest width) of the pieces of rows that store anything."""
    pieces = _pieces(layout.alpha.start, step)
    widths = np.maximum.reduceat(layout.width, pieces[:, 0])
    return np.column_stack([pieces, widths])[widths > 0]


def _uploaded(**fields: np.ndarray | int) -> SimpleNamespace:
    return SimpleNamespace(
        **{k: upload(np.ascontiguousarray(v)) if np.ndim(v) else v for k, v in fields.items()}
    )


def _upload_factors(factors: Factors) -> SimpleNamespace:
    alpha, beta = factors.alpha.links, factors.beta.links
    own = _upload_spin(factors.alpha)
    ranges = _pieces(beta.pair_start, _CHUNK_PAIRS)
    slots = np.searchsorted(beta.pair_start, ranges[:, 0], "right") - 1
    return SimpleNamespace(
        alpha=own,
        beta=own if factors.beta is factors.alpha else _upload_spin(factors.beta),
        coulomb=upload(factors.coulomb),
        links=_uploaded(
            links=alpha.links,
            link_start=alpha.link_start,
            pairs=alpha.pairs,
            pair_start=alpha.pair_start,
            strings=len(alpha.strings),
            electrons=alpha.electrons,
        ),
        chunks=_uploaded(
            chunks=np.column_stack([slots, ranges]),
            count=len(ranges),
            pairs=beta.pairs,
            pair_count=len(beta.pairs),
        ),
        column_links=_upload_column_links(beta),
    )


def _upload_spin(factor: SpinFactor) -> SimpleNamespace:
    return _uploaded(
        row_start=factor.row_start,
        columns=factor.columns,
        values=factor.values,
        own=factor.energies,
        occupied=factor.links.occupied,
        electrons=factor.links.electrons,
    )


def _upload_column_links(links: StringLinks) -> SimpleNamespace:
    count, start = len(links.strings), links.classes.start
    sizes = np.diff(links.link_start)
    bra = np.repeat(np.arange(len(sizes)) % max(count, 1), sizes)
    ordered = links.links[np.argsort(bra, kind="stable")]
    class_start = np.repeat(start[:-1], np.diff(start)).astype(np.uint64)
    return _uploaded(
        links=ordered - class_start[ordered & np.uint64(2**INDEX_SHIFT - 1)],
        start=np.append(0, np.cumsum(np.bincount(bra, minlength=count))),
    )
