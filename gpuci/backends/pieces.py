"""A switch that makes a small problem take the paths of a large one, for the self-test."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_are_small = ContextVar("pieces are small", default=False)


@contextmanager
def small_pieces(wanted: bool = True) -> Iterator[None]:
    """Within this block, work is cut into many batches and passes, as if memory were tiny."""
    token = _are_small.set(wanted)
    try:
        yield
    finally:
        _are_small.reset(token)


def piece_size(usual: int, *, small: int) -> int:
    """The size of a batch, pass or buffer: `usual`, or at most `small` within `small_pieces`."""
    return min(usual, small) if _are_small.get() else usual
