"""SIGTERM and Ctrl-C as exceptions that are raised only where it is safe."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from . import progress
from .team import Team

_DEFAULTS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


class Stopper:
    """Turns Ctrl-C into KeyboardInterrupt and SIGTERM into SystemExit(143), once.

    One process is stopped wherever it is. One of several ranks must not break off a message, so
    it is stopped when it next reports progress or is about to communicate.
    """

    def __init__(self, team: Team) -> None:
        self._team = team
        self._pending: int | None = None
        self._held = False

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Handlers that the program has set itself stay in place."""
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number, default in _DEFAULTS.items():
                    if signal.getsignal(number) == default:
                        stack.callback(signal.signal, number, default)
                        signal.signal(number, self._receive)
            if self._team.size > 1:
                stack.enter_context(self._team.polling(self._poll))
                stack.enter_context(progress.also_calling(self._poll))
            yield
        self._poll()

    @contextmanager
    def held(self) -> Iterator[None]:
        """A signal waits until this block has ended."""
        before, self._held = self._held, True
        try:
            yield
        finally:
            self._held = before
        if self._team.size == 1:
            self._poll()

    def disarm(self) -> None:
        """The run is ending, and no signal may keep it from saving."""
        self._held = True

    def _receive(self, number: int, frame: Any) -> None:
        self._pending = self._pending or number
        if self._team.size == 1:
            self._poll()

    def _poll(self) -> None:
        if self._pending and not self._held:
            self.disarm()
            if self._pending == signal.SIGINT:
                raise KeyboardInterrupt
            raise SystemExit(128 + self._pending)
