"""The roll call that opens every exchange, so that no rank waits for data that will never come.

A rank that has failed answers the next one with its error, which the others then raise. Ranks
that have come for different exchanges raise an error too.
"""

import pickle
import sys
import traceback
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import InputError, Message
from .launch import import_mpi
from .messages import Post

_ALL_NOTES_BYTES = 1 << 13  # From all ranks together.
_HEAD = 5  # Bytes before the note: the state, and a checksum of what the rank has come for.
_PRESENT, _LEAVING, _FAILED = range(3)
_INTERRUPTED = 130
_SHARED_AT = "_gpuci_shared_at"
_NOTHING = np.zeros(0, np.uint8)


class CollectiveGuard:
    """Keeps the ranks of a communicator in step.

    Attributes
    ----------
    note_bytes
        The most that can travel within an answer.
    in_flight
        Whether others count on this rank's messages, so that it may not fail.
    poll
        Called before each exchange.
    """

    def __init__(self, comm: Any, post: Post) -> None:
        self._comm, self._post, self._mpi = comm, post, import_mpi()
        self.note_bytes = max(_ALL_NOTES_BYTES // comm.size, 128)
        self.in_flight = False
        self.poll: Callable[[], object] | None = None
        self._blocks: list[str] = []
        self._entered = 0

    @contextmanager
    def collective(self, name: str) -> Iterator[None]:
        if self._mpi.Is_finalized() or not self._comm:
            raise InputError("comm has been freed, or MPI finalised; gather or save results first")
        self._entered += 1
        self._blocks.append(name)
        try:
            yield
            self.call("end")
        except BaseException as error:
            if self.in_flight:
                self._abort(error)
            shared, is_outermost = error, len(self._blocks) == 1
            if not self._is_known_to_all(error, reworded=not is_outermost):
                shared = self._shared_error(self._answer(_FAILED)[:, 0], error)
            if is_outermost:
                shared = self._leave(shared)
            if shared is error:
                raise
            raise shared from error
        finally:
            self._blocks.pop()

    def call(self, purpose: str, note: np.ndarray = _NOTHING) -> np.ndarray:
        """Wait for all ranks. Returns each one's bytes of `note`, or raises a rank's error."""
        if self.poll:
            self.poll()
        task = self._blocks[0] if self._blocks else ""
        answers = self._answer(_PRESENT, zlib.crc32(f"{task} {purpose}".encode()), note)
        if answers[:, 0].any():
            raise self._shared_error(answers[:, 0], None)
        if (differing := (answers[:, :_HEAD] != answers[0, :_HEAD]).any(axis=1)).any():
            tasks, other = self._comm.allgather(task), int(differing.argmax())
            where = f"rank 0 is in {tasks[0]}, but rank {other} in {tasks[other]}"
            if tasks[0] == tasks[other]:
                where = f"ranks 0 and {other} are out of step in {task}"
            remedy = "all ranks must make the same calls, with the same arguments"
            raise self._marked(InputError(f"{where}; {remedy}"))
        return answers[:, _HEAD : _HEAD + len(note)]

    def _answer(self, state: int, checksum: int = 0, note: np.ndarray = _NOTHING) -> np.ndarray:
        answer = np.zeros(_HEAD + self.note_bytes, np.uint8)
        answer[:_HEAD] = state, *checksum.to_bytes(_HEAD - 1, "little")
        answer[_HEAD : _HEAD + len(note)] = note
        answers = np.empty((self._comm.size, len(answer)), np.uint8)
        self.in_flight = True
        self._post.gather(answer, answers)
        self.in_flight = False
        return answers

    def _leave(self, error: BaseException) -> BaseException:
        """Stay until all ranks leave: some may have caught the error, or met a new one."""
        while ((states := self._answer(_LEAVING)[:, 0]) != _LEAVING).any():
            error = self._shared_error(states, error)
        return error

    def _shared_error(self, states: np.ndarray, own: BaseException | None) -> BaseException:
        """The error of the first rank that has a new one, or else of the first that is leaving."""
        first = int(states.argmax())
        is_first = first == self._comm.rank
        error = self._comm.bcast(_portable(own) if is_first else None, first)
        if states[first] == _FAILED and (states != _FAILED).any() and isinstance(error, InputError):
            error.args = (Message("on rank {}: {}", first, error),)
        return self._marked(own if is_first and own is not None else error)

    def _marked(self, error: BaseException) -> BaseException:
        vars(error)[_SHARED_AT] = self._entered
        return error

    def _is_known_to_all(self, error: BaseException | None, *, reworded: bool) -> bool:
        """Whether a roll call has just raised it, or with `reworded` what it was raised `from`."""
        while error is not None and vars(error).get(_SHARED_AT) != self._entered:
            error = error.__context__ if reworded and error.__suppress_context__ else None
        return error is not None

    def _abort(self, error: BaseException) -> None:
        """An exchange that was broken off cannot be taken up again."""
        interrupted = isinstance(error, KeyboardInterrupt)
        if isinstance(error, self._mpi.Exception):  # Usually, another rank has been killed.
            cause = str(error).partition("\n")[0].removesuffix(", error stack:")
            print(f"gpuci: rank {self._comm.rank} lost a message: {cause}", file=sys.__stderr__)
        elif not interrupted:
            traceback.print_exception(error, file=sys.__stderr__)
        self._comm.Abort(_INTERRUPTED if interrupted else 1)


def _portable(error: BaseException | None) -> BaseException:
    """A copy that another rank can rebuild."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(repr(error))
