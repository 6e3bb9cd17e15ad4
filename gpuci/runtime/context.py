"""The resources of one call: its MPI ranks, its memory limit and its progress reports."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..errors import Message, TooLargeError
from . import progress
from .checks import as_real
from .communicator import SERIAL, Communicator
from .memory import format_bytes, require_memory


@dataclass(frozen=True)
class Context:
    """`solve`, `select` and `pt2` each make one from their arguments, and pass it to their steps.

    The command's `--max-memory` limits the whole process instead; see `memory.capped`.

    Attributes
    ----------
    comm
        The ranks that share the work.
    max_bytes
        What the call may allocate on each rank, or None for all that is available.
    """

    comm: Communicator = SERIAL
    max_bytes: float | None = None

    @staticmethod
    def of(max_memory: Any, comm: Communicator = SERIAL) -> "Context":
        """The context for a caller's `max_memory`, in bytes, which is checked here."""
        limit = None if max_memory is None else as_real(max_memory, "max_memory", minimum=0)
        return Context(comm, limit)

    def limit(self, nbytes: float) -> float:
        """The part of `nbytes` that the call may use."""
        return nbytes if self.max_bytes is None else min(nbytes, self.max_bytes)

    def require(
        self, nbytes: float, what: str, remedy: str, *, on_host: float | None = None
    ) -> None:
        """Raise TooLargeError unless `nbytes` fit. If some go to a GPU, `on_host` is the rest."""
        if self.max_bytes is not None and nbytes > self.max_bytes:
            template = "{} needs {} of memory, but {max_memory} is {}; raise it, {}"
            sizes = format_bytes(nbytes), format_bytes(self.max_bytes)
            raise TooLargeError(Message(template, what, *sizes, remedy))
        require_memory(nbytes if on_host is None else on_host, what, remedy)

    def reporter(self, stage: str) -> Callable[[float], None]:
        """A function that reports the fraction of `stage` that is done to whoever listens."""
        return progress.reporter(stage)


UNLIMITED = Context()
