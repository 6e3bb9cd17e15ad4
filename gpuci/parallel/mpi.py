"""Communication between ranks, through host memory.

The eigensolver's vector algebra, where each rank holds a part of every vector.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from ..backends.protocol import Array, RitzPairs, VectorAlgebra
from ..errors import InputError
from ..runtime import memory
from ..runtime.communicator import Communicator
from .guard import CollectiveGuard
from .launch import import_mpi, launched_local_rank, usable_cores
from .messages import ByRank, Messages, Pending, Post, Scratch, as_bytes


@dataclass(frozen=True)
class Stage:
    """Work, and a function that gives the sends and receives that must come before it."""

    messages: Messages
    work: Callable[[], None]


def communicator_of(comm: Any) -> "MpiCommunicator | None":
    """The comm of a communicator, which is made once; None if it has a single rank."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
        raise InputError(f"comm must be a communicator such as mpi4py.MPI.COMM_WORLD, not {comm!r}")
    if comm.size == 1:
        return None
    if comm.Get_attr(_attribute()) is None:
        comm.Set_attr(_attribute(), MpiCommunicator(comm))
    return comm.Get_attr(_attribute())


@cache
def _attribute() -> int:
    return import_mpi().Comm.Create_keyval(delete_fn=lambda _, key, ranks: ranks.close())


class MpiCommunicator(Communicator):
    """The ranks of a communicator.

    Attributes
    ----------
    local_rank
        Among the ranks on this machine.
    cores
        This rank's share of the cores that those may use.
    received
        The bytes of vectors that have arrived from other ranks.
    """

    def __init__(self, comm: Any) -> None:
        self._mpi_comm = comm.Dup()  # The caller's own messages cannot be mistaken for ours.
        self.rank, self.size = comm.rank, comm.size
        machine = comm.Split_type(import_mpi().COMM_TYPE_SHARED)
        launched = launched_local_rank()
        self.local_rank = machine.rank if launched is None else launched
        self._local_size, cores = machine.size, machine.allgather(usable_cores())
        machine.Free()
        each = len(set().union(*cores)) // self._local_size
        self.cores = max(1, min(each, len(usable_cores())))
        self._post = Post(self._mpi_comm)
        self._roll = CollectiveGuard(self._mpi_comm, self._post)
        self.received = 0

    def close(self) -> None:
        self._mpi_comm.Free()

    @contextmanager
    def collective(self, name: str = "a call of gpuci") -> Iterator[None]:
        with self._roll.collective(name), memory.shared_by(self._local_size):
            yield

    @contextmanager
    def polling(self, poll: Callable[[], object]) -> Iterator[None]:
        before, self._roll.poll = self._roll.poll, poll
        try:
            yield
        finally:
            self._roll.poll = before

    def allgather(self, value: Any) -> np.ndarray:
        own, roll = np.array(value, order="C"), self._roll
        stacked = np.empty((self.size, *own.shape), own.dtype)
        purpose = f"collect {own.dtype.str} {own.shape}"
        if own.nbytes <= roll.note_bytes:
            as_bytes(stacked)[:] = roll.call(purpose, as_bytes(own)).ravel()
        else:
            roll.call(purpose)
            roll.in_flight = True
            self._post.gather(as_bytes(own), as_bytes(stacked))
            roll.in_flight = False
        return stacked

    def bcast(self, value: Any) -> Any:
        array = np.array(value, order="C")
        if array.nbytes <= self._roll.note_bytes:
            return self.allgather(array)[0]
        others = dict.fromkeys(range(1, self.size), array)
        messages = ({}, {0: array}) if self.rank else (others, {})
        self.transfer(*messages, purpose=f"share {array.dtype.str} {array.shape}")
        return array

    def eigh(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = np.zeros((1 + len(matrix), len(matrix)), matrix.dtype)
        if self.rank == 0:
            pairs[0], pairs[1:] = np.linalg.eigh(matrix)
        pairs = self.bcast(pairs)
        return pairs[0].real.copy(), pairs[1:]

    def allgatherv(self, part: np.ndarray) -> np.ndarray:
        edges = np.append(0, np.cumsum(self.allgather(part.shape[-1])))
        whole = np.empty((*part.shape[:-1], edges[-1]), part.dtype)
        whole[..., edges[self.rank] : edges[self.rank + 1]] = part
        for index in np.ndindex(part.shape[:-1]):
            self.complete(whole[index], edges)
        return whole

    def send_to_root(self, part: np.ndarray, sender: int, length: int) -> np.ndarray:
        part = np.ascontiguousarray(part)
        if sender and self.rank == 0:
            part = np.empty(length, part.dtype)
            self.transfer({}, {sender: part})
        elif sender:
            self.transfer({0: part} if self.rank == sender else {}, {})
        return part

    def complete(self, whole: np.ndarray, edges: np.ndarray) -> None:
        """Fill in the others' parts of an array: rank r has whole[edges[r]:edges[r + 1]]."""
        parts = {rank: whole[a:b] for rank, (a, b) in enumerate(pairwise(edges))}
        own = parts.pop(self.rank)
        self.transfer(dict.fromkeys(parts, own), parts, purpose=f"complete {whole.dtype.str}")

    def alltoallv(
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
        self.transfer(sends, receives, purpose="deal")
        return incoming

    def transfer(self, sends: ByRank, receives: ByRank, *, purpose: str = "transfer") -> None:
        """Move arrays to and from other ranks. All ranks must call it."""
        self.relay([Stage(lambda: (sends, receives), lambda: None)], purpose)

    def relay(self, stages: Sequence[Stage], purpose: str = "relay") -> None:
        """Do each stage's work while the messages of the next are under way.

        A stage may use the memory of the last but one again.
        """
        post, failure = self._post, None
        self._roll.call(f"{purpose} {len(stages)}")
        self._roll.in_flight = True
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
        self._roll.in_flight = False
        if failure is not None:
            raise failure


def distributed_algebra(comm: Communicator, local: VectorAlgebra) -> VectorAlgebra:
    """The algebra of vectors of which each rank holds a part."""
    return local if comm.size == 1 else _DistributedAlgebra(comm, local)


class _DistributedAlgebra:
    """A backend's algebra on this rank's part, which may be empty, with sums over all ranks."""

    def __init__(self, comm: Communicator, local: VectorAlgebra) -> None:
        self._comm, self._local = comm, local

    def overlaps(self, left: Array, right: Array) -> np.ndarray:
        if not left.shape[1]:
            return self._comm.sum(np.zeros((len(left), len(right)), left.dtype))
        return self._comm.sum(self._local.overlaps(left, right))

    def combine(self, weights: np.ndarray, vectors: Array, out: Array) -> None:
        if out.shape[1]:
            self._local.combine(weights, vectors, out)

    def corrections(self, pairs: RitzPairs, diagonal: Array, out: Array) -> np.ndarray:
        norms = np.zeros(len(out))
        if out.shape[1]:
            norms = self._local.corrections(pairs, diagonal, out)
        return np.sqrt(self._comm.sum(norms**2))
