"""`--checkpoint`, which for `select` also keeps the PT2 corrections that are finished."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import asdict
from typing import Any

from ..errors import InputError
from ..identity import Identity
from ..io.atomic import remove_drafts
from ..io.checkpoints import Checkpoint
from ..journal import Entry, Journal
from ..selected.result import Correction
from ..team import Team
from . import console


class CommandCheckpoint(Checkpoint):
    """Says when it resumes. Within `kept_open`, the journal outlives the call that opened it."""

    _stack: ExitStack | None = None
    _journal: Journal

    def _announce_resuming(self) -> None:
        console.tell(f"note: resuming from {self._path}")

    def _open(self, job: Identity, team: Team) -> Any:
        if self._stack is None:
            return super()._open(job, team)
        self._journal = self._stack.enter_context(super()._open(job, team))
        return nullcontext(self._journal)

    def correction(self, name: str, compute: Callable[[], Correction]) -> Correction:
        """The one that was saved under this name, or else a new one."""
        if self._journal.facts(name) is not None:
            with self._journal.reading():
                entry = self._journal.recall(name)
                return Correction(dimension=entry.facts["dimension"], **entry.arrays)
        arrays = asdict(correction := compute())
        self._journal.note(name, Entry({"dimension": arrays.pop("dimension")}, arrays), now=True)
        return correction


def checkpoint_of(args: Namespace) -> CommandCheckpoint | None:
    if args.checkpoint is None:
        if args.checkpoint_every is not None:
            raise InputError("--checkpoint-every needs --checkpoint PATH")
        return None
    if args.output is not None and args.team.rank == 0:
        remove_drafts(args.output)
    return CommandCheckpoint(args.checkpoint, every=args.checkpoint_every)


@contextmanager
def kept_open(checkpoint: CommandCheckpoint | None) -> Iterator[None]:
    with ExitStack() as stack:
        if checkpoint:
            checkpoint._stack = stack
        yield
