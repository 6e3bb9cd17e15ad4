"""The string-driven product σ = H C, as far as the native and CUDA backends share it.

σ is the sum of a ββ, an αα and an αβ term, as in Olsen, Roos, Jørgensen and Jensen,
J. Chem. Phys. 89, 2185 (1988). kernels/product.h gives the formula.

Under MPI, a rank owns some rows of the matrix C of coefficients, and receives the other rows a few
columns at a time, as panels. Those products take whole rows of C, and so do not use spin flip.
"""

import copy
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from ..determinants import ProductSpace
from ..integrals import Tables
from .factors import shared_factors
from .layout import Layout
from .protocol import Array, Backend, Block, Sector

OWN_TERMS, OTHER_TERMS = 1, 2  # Flags for σ's ββ term and for its other two, as in product.h.
_TILE = 64  # The kernels read this many columns of C at a time, so rows split at its multiples.

Self = TypeVar("Self", bound="FactoredBlock")


@dataclass(frozen=True, eq=False)
class OwnRows:
    """A rank's own rows of C, which `held` marks. Each begins at `start` in the flat `values`."""

    values: Array
    start: np.ndarray
    held: np.ndarray


@dataclass(frozen=True, eq=False)
class Panel:
    """Some columns of the other ranks' rows of C. Each begins at `start` in the flat `values`.

    The columns are β strings of one class, cut at multiples of 64 within it.
    """

    values: Array
    start: np.ndarray
    columns: range


class DivisibleBlock(Block, Protocol):
    """A `Block` of a product space whose rows of σ can be computed separately."""

    layout: Layout

    def part(self, layout: Layout) -> "DivisibleBlock":
        """Restrict the block to some rows. `layout` is its own, with zero width for the rest."""

    def multiply_own(self, own: OwnRows, out: Array, shift: float) -> None:
        """Write the ββ term, out = C Hβᵀ + shift C, which needs only this rank's own rows."""

    def add_panel(self, own: OwnRows, panel: Panel, out: Array) -> None:
        """Add the αα and αβ terms, for the C that is zero outside the panel's columns."""


@dataclass(frozen=True)
class Source:
    """The matrix C, as the `SourceRows` of kernels/product.h, and the `terms` of σ to compute.

    The columns of a row lie in `vector` up to `split`, and after that in the `mirror`, a second
    array. If `is_folded`, the vector holds one triangle of C = ±Cᵀ (spin flip), and the kernels
    must first fill the mirror with the other triangle.
    """

    vector: Array
    mirror: Array
    offset: Array
    mirror_offset: Array
    split: Array
    left: int
    right: int
    terms: int
    shift: float = 0.0
    is_folded: bool = False


class FactoredBlock:
    """One symmetry block of a product space: the base of a backend's `DivisibleBlock`.

    The backend adds `_apply`, which computes terms of σ, and `diagonal`, `expand` and `compress`.
    """

    def __init__(
        self, backend: Backend, tables: Tables, space: ProductSpace, sector: Sector | None
    ) -> None:
        self._backend = backend
        parities = sector.parities if sector else None
        self.factors = factors = shared_factors(backend, tables, space, parities)
        label, flip = (sector.label, sector.spin_flip) if sector else (0, 0)
        self._adopt(Layout(factors.alpha.links.classes, factors.beta.links.classes, label, flip))

    def rows(self, coordinates: np.ndarray) -> np.ndarray:
        return self.layout.rows(coordinates)

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        mirror = self._empty(self._mirror_size, out.dtype)
        strings, is_folded = len(self.layout.beta.order), bool(self.layout.flip)
        for k in range(len(vectors)):
            rows = vectors[k], mirror, *self._addresses, 0, strings
            self._apply(Source(*rows, OWN_TERMS | OTHER_TERMS, shift, is_folded), out[k])

    def part(self: Self, layout: Layout) -> Self:
        part = copy.copy(self)
        part._adopt(layout)
        return part

    def multiply_own(self, own: OwnRows, out: Array, shift: float) -> None:
        empty = Panel(self._empty(0, out.dtype), own.start, range(len(self.layout.beta.order)))
        self._apply(self._source(own, empty, OWN_TERMS, shift), out)

    def add_panel(self, own: OwnRows, panel: Panel, out: Array) -> None:
        self._apply(self._source(own, panel, OTHER_TERMS, 0.0), out)

    def _source(self, own: OwnRows, panel: Panel, terms: int, shift: float) -> Source:
        """Describe a C whose rows lie partly in `own` and partly in a panel.

        The panel takes the place of the mirror, and its rows are split at their first column.
        """
        layout, columns, to_device = self.layout, panel.columns, self._backend.to_device
        in_panel = np.append(panel.start + layout.first - columns.start, len(panel.values))
        addresses = to_device(own.start), to_device(in_panel), to_device(layout.columns * own.held)
        return Source(
            own.values, panel.values, *addresses, columns.start, columns.stop, terms, shift
        )

    def _adopt(self, layout: Layout) -> None:
        """Take these rows as the block's, and work out where the kernels find each row of C."""
        self.layout, self.size = layout, layout.size
        split = layout.columns
        if layout.flip:
            own = np.maximum(np.arange(len(split)) - layout.first, 0)
            split = np.where(own >= split, split, own // _TILE * _TILE)
        mirror_offset = np.append(0, np.cumsum(layout.columns - split))
        to_device = self._backend.to_device
        self._addresses = to_device(layout.offset), to_device(mirror_offset), to_device(split)
        self._mirror_size = int(mirror_offset[-1])

    def _empty(self, size: int, dtype: np.dtype) -> Array:
        return np.empty(size, dtype)

    def _apply(self, source: Source, out: Array) -> None:
        raise NotImplementedError
