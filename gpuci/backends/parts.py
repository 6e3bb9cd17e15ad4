"""What a block of a product space offers so that ranks can split it by rows.

These products know nothing of spin flip: they take whole rows of the matrix C of coefficients.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .layout import Layout
from .protocol import Array, Block


@dataclass(frozen=True, eq=False)
class OwnRows:
    """The rows that `held` marks, which begin at `start` in the flat `values`."""

    values: Array
    start: np.ndarray
    held: np.ndarray


@dataclass(frozen=True, eq=False)
class Panel:
    """Some columns of the other rows, which begin at `start` in the flat `values`.

    The columns are β strings of one class, cut at multiples of 64 within it.
    """

    values: Array
    start: np.ndarray
    columns: range


class DivisibleBlock(Block, Protocol):
    layout: Layout

    def part(self, layout: Layout) -> "DivisibleBlock":
        """The rows to which `layout`, otherwise this block's own, gives a width."""

    def multiply_own(self, own: OwnRows, out: Array, shift: float) -> None:
        """out = C Hβᵀ + shift C, which reads only the rows that it writes."""

    def add_panel(self, own: OwnRows, panel: Panel, out: Array) -> None:
        """Add the other terms, for the C that is zero outside the panel's columns."""
