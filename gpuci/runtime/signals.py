"""SIGTERM and Ctrl-C as exceptions that are raised only where it is safe."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from ..startup import leave_at_once
from . import progress
from .communicator import Communicator

_Handler = Callable[[int, Any], object]


def interruptible() -> AbstractContextManager[None]:
    """Ctrl-C raises KeyboardInterrupt, but a second one does not break off the tidying up."""
    return _handling(signal.SIGINT, _interrupt, (signal.default_int_handler, leave_at_once))


class Stopper:
    """Turns Ctrl-C into KeyboardInterrupt and SIGTERM into SystemExit(143).

    One process is stopped wherever it is. One of several ranks must not break off a message, so
    it is stopped when it next reports progress or is about to communicate.
    """

    def __init__(self, comm: Communicator) -> None:
        self._comm = comm
        self._stop: BaseException | None = None
        self._held = False

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Handlers that the program has set itself stay in place."""
        try:
            with ExitStack() as stack:
                for number, usual in _USUAL.items():
                    stack.enter_context(_handling(number, self._receive, usual))
                if self._comm.size > 1:
                    stack.enter_context(self._comm.polling(self._poll))
                    stack.enter_context(progress.also_calling(self._poll))
                yield
            self._poll()
        finally:
            self._stop = None  # Its traceback would keep the job's vectors in memory.

    @contextmanager
    def held(self) -> Iterator[None]:
        """A signal waits until this block has ended."""
        self._held = True
        try:
            yield
        finally:
            self._held = False
        if self._comm.size == 1:
            self._poll()

    def disarm(self) -> None:
        """The run is ending, and no signal may keep it from saving."""
        self._held = True

    def _receive(self, number: int, frame: Any) -> None:
        stop = KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
        self._stop = self._stop or stop
        if self._comm.size == 1:
            self._poll()

    def _poll(self) -> None:
        # Python drops an exception that is raised in a destructor, so it may take several tries.
        if self._stop and not self._held and self._stop not in _being_handled():
            raise self._stop


def _interrupt(number: int, frame: Any) -> None:
    if not any(isinstance(error, KeyboardInterrupt | SystemExit) for error in _being_handled()):
        raise KeyboardInterrupt


# The handlers that are not a program's own.
_USUAL = {
    signal.SIGINT: (signal.default_int_handler, _interrupt),
    signal.SIGTERM: (signal.SIG_DFL,),
}


def _being_handled() -> Iterator[BaseException]:
    error = sys.exc_info()[1]
    while error is not None:
        yield error
        error = error.__context__


@contextmanager
def _handling(number: int, handler: _Handler, instead_of: tuple[object, ...]) -> Iterator[None]:
    before = signal.getsignal(number)
    if before not in instead_of or threading.current_thread() is not threading.main_thread():
        yield
        return
    try:
        signal.signal(number, handler)
        yield
    finally:
        signal.signal(number, before)
