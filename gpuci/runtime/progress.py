"""Progress of long work, passed to whoever listens (the command draws a bar)."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import partial

Listener = Callable[[str, float], None]

_listener: ContextVar[Listener | None] = ContextVar("progress listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Call `listener(stage, fraction_done)` for work in this block; None silences it."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def also_calling(function: Callable[[], object]) -> AbstractContextManager[None]:
    """Call `function` at every report in this block, besides the listener that there is."""
    listener = _listener.get()

    def both(stage: str, fraction: float) -> None:
        function()
        if listener:
            listener(stage, fraction)

    return listening(both)


def reporter(stage: str) -> Callable[[float], None]:
    """A function that takes the fraction of `stage` that is done."""
    listener = _listener.get()
    return partial(listener, stage) if listener else lambda fraction: None
