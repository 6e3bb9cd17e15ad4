"""Communication between ranks, through host memory.

Every exchange opens with a roll call. A rank that has failed answers the next one with its error,
so the others raise that error instead of waiting for data that will never come.
"""

import pickle
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from .. import memory
from ..backends.protocol import VectorAlgebra
from ..errors import InputError
from ..team import Team
from .algebra import SharedAlgebra
from .launch import import_mpi, launched_local_rank
from .messages import ByRank, Pending, Post, as_bytes
from .scratch import Scratch

_ROLL_CALL_BYTES = 1 << 13  # From all ranks together. Small values travel within it.
_INTERRUPTED = 130
_SHARED_AT = "_gpuci_shared_at"


@dataclass(frozen=True)
class Stage:
    """Work, and a function that gives the sends and receives that must come before it."""

    messages: Callable[[], tuple[ByRank, ByRank]]
    work: Callable[[], None]


def ranks_of(comm: Any) -> "Ranks | None":
    """The team of a communicator, which is made once; None if it has a single rank."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
        raise InputError(f"comm must be a communicator such as mpi4py.MPI.COMM_WORLD, not {comm!r}")
    if comm.size == 1:
        return None
    if comm.Get_attr(_attribute()) is None:
        comm.Set_attr(_attribute(), Ranks(comm))
    return comm.Get_attr(_attribute())


@cache
def _attribute() -> int:
    return import_mpi().Comm.Create_keyval(delete_fn=lambda _, key, ranks: ranks.close())


class Ranks(Team):
    """The ranks of a communicator.

    Attributes:
        local_rank, local_size: Among the ranks on this machine.
        received: The bytes of vectors that have arrived from other ranks.
    """

    def __init__(self, comm: Any) -> None:
        self._comm = comm.Dup()  # The caller's own messages cannot be mistaken for ours.
        self.rank, self.size = comm.rank, comm.size
        machine = comm.Split_type(import_mpi().COMM_TYPE_SHARED)
        launched = launched_local_rank()
        self.local_rank = machine.rank if launched is None else launched
        self.local_size = machine.size
        self._post = Post(self._comm, machine)
        machine.Free()
        self.received = 0
        self._note_bytes = max(_ROLL_CALL_BYTES // self.size, 128)
        self._in_flight = False
        self._poll: Callable[[], object] | None = None
        self._entries = 0

    def close(self) -> None:
        self._comm.Free()

    @contextmanager
    def together(self) -> Iterator[None]:
        self._entries += 1
        try:
            with memory.shared_by(self.local_size):
                yield
            self.meet()
        except BaseException as error:
            if self._in_flight:
                self._abort(error)
            if not self._is_known_to_all(error):
                self._roll_call(error)
            raise

    @contextmanager
    def polling(self, poll: Callable[[], object]) -> Iterator[None]:
        before, self._poll = self._poll, poll
        try:
            yield
        finally:
            self._poll = before

    def meet(self) -> None:
        """Wait for all ranks, and raise the error of any that has failed."""
        self._roll_call(None)
        self._in_flight = False

    def collect(self, value: Any) -> np.ndarray:
        own = np.array(value, order="C")
        stacked = np.empty((self.size, *own.shape), own.dtype)
        if own.nbytes <= self._note_bytes:
            as_bytes(stacked)[:] = self._roll_call(None, as_bytes(own)).ravel()
        else:
            self._roll_call(None)
            self._gather(as_bytes(own), as_bytes(stacked))
        self._in_flight = False
        return stacked

    def join(self, part: np.ndarray) -> np.ndarray:
        edges = np.append(0, np.cumsum(self.collect(part.shape[-1])))
        whole = np.empty((*part.shape[:-1], edges[-1]), part.dtype)
        whole[..., edges[self.rank] : edges[self.rank + 1]] = part
        for index in np.ndindex(part.shape[:-1]):
            self.complete(whole[index], edges)
        return whole

    def to_first(self, part: np.ndarray, sender: int, length: int) -> np.ndarray:
        part = np.ascontiguousarray(part)
        if sender and self.rank == 0:
            part = np.empty(length, part.dtype)
            self.transfer({}, {sender: part})
        elif sender:
            self.transfer({0: part} if self.rank == sender else {}, {})
        return part

    def algebra(self, local: VectorAlgebra) -> VectorAlgebra:
        return SharedAlgebra(self, local)

    def complete(self, whole: np.ndarray, edges: np.ndarray) -> None:
        """Fill in the others' parts of an array: rank r has whole[edges[r]:edges[r + 1]]."""
        parts = {rank: whole[a:b] for rank, (a, b) in enumerate(pairwise(edges))}
        own = parts.pop(self.rank)
        self.transfer(dict.fromkeys(parts, own), parts)

    def deal(
        self,
        outgoing: Sequence[Sequence[np.ndarray]],
        shapes: Sequence[Sequence[tuple[int, ...]]],
        dtype: np.dtype,
        scratch: Scratch,
    ) -> list[Sequence[np.ndarray]]:
        """Send rank r the arrays outgoing[r]. Returns those of `shapes[r]` that it sent here."""
        others = [rank for rank in range(self.size) if rank != self.rank]
        sent = [[piece.shape for piece in outgoing[rank]] for rank in others]
        bundles = iter(scratch.bundles([*sent, *(shapes[rank] for rank in others)], dtype))
        sends, receives, incoming = {}, {}, list(outgoing)
        for rank in others:
            sends[rank], slots = next(bundles)
            for slot, piece in zip(slots, outgoing[rank], strict=True):
                slot[...] = piece
        for rank in others:
            receives[rank], incoming[rank] = next(bundles)
        self.transfer(sends, receives)
        return incoming

    def transfer(self, sends: ByRank, receives: ByRank) -> None:
        """Move arrays to and from other ranks. All ranks must call it."""
        self.relay([Stage(lambda: (sends, receives), lambda: None)])

    def relay(self, stages: Sequence[Stage]) -> None:
        """Do each stage's work while the messages of the next are under way.

        A stage may use the memory of the last but one again.
        """
        post, failure = self._post, None
        self._roll_call(None)
        ahead, sent = post.start(*stages[0].messages()), Pending([])
        for following, stage in enumerate(stages, 1):
            post.wait(sent)
            sent, arriving = ahead
            if following < len(stages):
                ahead = post.start(*stages[following].messages())
            post.wait(arriving)
            self.received += arriving.nbytes
            if failure is None:
                try:
                    stage.work()
                except BaseException as error:  # The others still need our messages.
                    failure = error
        post.wait(sent)
        self._in_flight = False
        if failure is not None:
            raise failure

    def _gather(self, own: np.ndarray, stacked: np.ndarray) -> None:
        self._post.wait(Pending([self._comm.Iallgather(own, stacked)], stacked.nbytes))

    def _roll_call(self, error: BaseException | None, note: Any = ()) -> np.ndarray:
        """Every rank's few bytes of `note`, with an exchange in flight; or a rank's error."""
        if self._poll and error is None:
            self._poll()
        answer = np.zeros(1 + self._note_bytes, np.uint8)
        answer[0], answer[1 : 1 + len(note)] = error is not None, note
        answers = np.empty((self.size, len(answer)), np.uint8)
        self._in_flight = True
        self._gather(answer, answers)
        failed = answers[:, 0]
        if not failed.any():
            return answers[:, 1 : 1 + len(note)]
        first = int(failed.argmax())
        shared = self._comm.bcast(_portable(error) if first == self.rank else None, first)
        self._in_flight = False
        if not failed.all() and isinstance(shared, InputError):
            shared.args = (f"on rank {first}: {shared}",)
        raised = error if error is not None and first == self.rank else shared
        vars(raised)[_SHARED_AT] = self._entries
        raise raised

    def _is_known_to_all(self, error: BaseException | None) -> bool:
        """Whether it is, or only rewords, the error that a roll call has just raised."""
        while error is not None and vars(error).get(_SHARED_AT) != self._entries:
            error = error.__context__
        return error is not None

    def _abort(self, error: BaseException) -> None:
        """An exchange that was broken off cannot be taken up again."""
        interrupted = isinstance(error, KeyboardInterrupt)
        if not interrupted:
            traceback.print_exception(error, file=sys.__stderr__)
        self._comm.Abort(_INTERRUPTED if interrupted else 1)


def _portable(error: BaseException | None) -> BaseException:
    """A copy that another rank can rebuild."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(repr(error))
