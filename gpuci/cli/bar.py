"""Progress on stderr: a bar on a terminal, and an occasional line in a log."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..runtime import progress
from . import console

# Seconds before the first showing, and between showings.
_TERMINAL_PACE = 0.5, 0.1
_LOG_PACE = 5.0, 30.0

_detail = ""


def describe(detail: str) -> None:
    """Set the text beside the bar."""
    global _detail
    _detail = detail


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    describe("")
    try:
        with progress.listening(_Bar() if wanted and sys.stderr else None):
            yield
    finally:
        console.show_passing("")


class _Bar:
    def __init__(self) -> None:
        self._on_terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        delay, self._interval = _TERMINAL_PACE if self._on_terminal else _LOG_PACE
        self._start = time.monotonic()
        self._due = self._start + delay
        self._stage, self._fraction = "", 0.0

    def __call__(self, stage: str, fraction: float) -> None:
        # The solver's many products would hide how far the solver itself has come.
        if (self._stage, stage) != ("solving", "multiplying"):
            self._stage, self._fraction = stage, min(1.0, max(0.0, fraction))
        if (now := time.monotonic()) >= self._due:
            self._due = now + self._interval
            self._draw(now - self._start)

    def _draw(self, elapsed: float) -> None:
        from tqdm import tqdm  # Short runs never pay for this import.

        meter = tqdm.format_meter(
            self._fraction,
            1,
            elapsed,
            prefix=self._stage,
            ascii=not str(sys.stderr.encoding).lower().startswith("utf"),
            bar_format="{desc} {percentage:3.0f}% "
            + "|{bar:12}| " * self._on_terminal
            + "{elapsed}",
        )
        write = console.show_passing if self._on_terminal else console.tell
        write(f"{meter}  {_detail}".rstrip())
