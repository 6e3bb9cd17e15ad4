"""The interface through which MPI ranks divide a string-driven product by α strings.

A rank owns some rows of the matrix C of coefficients, and receives the other rows a few columns at
a time, as panels. These products do not use spin-flip symmetry: they take whole rows of C.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .layout import Layout
from .protocol import Array, Block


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
