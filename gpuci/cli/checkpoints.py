"""`--checkpoint`, which for `select` keeps the selection and its corrections in one file."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

from ..checkpoint.file import Checkpoint
from ..checkpoint.fingerprint import JobFingerprint
from ..checkpoint.store import CheckpointStore
from ..errors import InputError
from ..runtime.communicator import Communicator
from . import console


class CommandCheckpoint(Checkpoint):
    """Says what it does. Within `kept_open`, later calls share the first one's store."""

    _stack: ExitStack | None = None
    _store: CheckpointStore | None = None

    def _tell(self, message: str) -> None:
        console.tell(f"note: {message}")

    def _open(self, job: JobFingerprint, comm: Communicator) -> Any:
        if self._stack is None:
            return super()._open(job, comm)
        self._store = self._store or self._stack.enter_context(super()._open(job, comm))
        return nullcontext(self._store)


def checkpoint_of(args: Namespace) -> CommandCheckpoint | None:
    if args.checkpoint is None:
        if args.checkpoint_every is not None:
            raise InputError("--checkpoint-every needs --checkpoint PATH")
        return None
    return CommandCheckpoint(args.checkpoint, every=args.checkpoint_every)


@contextmanager
def kept_open(checkpoint: CommandCheckpoint | None) -> Iterator[None]:
    with ExitStack() as stack:
        if checkpoint:
            checkpoint._stack = stack
        yield
