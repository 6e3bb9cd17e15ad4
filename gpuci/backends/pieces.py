"""Switches that make a small problem take the paths of a large one, for the self-test."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_are_small = ContextVar("pieces are small", default=False)
forced_gemm: ContextVar[bool | None] = ContextVar("cuBLAS is forced on or off", default=None)


@contextmanager
def _setting(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def small_pieces(wanted: bool = True) -> Any:
    """Within this block, work is cut into many batches and passes, as if memory were tiny."""
    return _setting(_are_small, wanted)


def dense_products(wanted: bool = True) -> Any:
    """Product spaces that a GPU sets up within this block use cuBLAS, or do not, at any size."""
    return _setting(forced_gemm, wanted)


def piece_size(usual: int, *, small: int) -> int:
    """The size of a batch, pass or buffer: `usual`, or at most `small` within `small_pieces`."""
    return min(usual, small) if _are_small.get() else usual
