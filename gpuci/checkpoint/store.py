"""What a long calculation tells a checkpoint, and learns from it. Files are gpuci.io's affair."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from ..backends.protocol import Array
from ..errors import InputError
from ..runtime.communicator import Communicator, LocalIndices
from .fingerprint import JobFingerprint

State = TypeVar("State")


@dataclass(frozen=True, eq=False)
class DistributedVectors:
    """Vectors, as rows, of which this process holds the coordinates of `share`."""

    rows: Array
    share: LocalIndices
    to_host: Callable[[Array], np.ndarray] = np.asarray


@dataclass(frozen=True, eq=False)
class Entry:
    """The state of one piece of work. It may be written much later, so nothing may change it.

    Attributes
    ----------
    metadata
        Plain values, as in JSON.
    arrays
        Host arrays that all processes have alike.
    replaces_all
        Whether the store drops every other entry, since this one supersedes them.
    is_urgent
        Whether the store writes its file at once, and not only when that is due.
    """

    metadata: dict[str, Any]
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    vectors: dict[str, DistributedVectors] = field(default_factory=dict)
    replaces_all: bool = False
    is_urgent: bool = False


class CheckpointStore(Protocol):
    """Named entries, which reach the disk from time to time. All processes make the same calls."""

    def metadata(self, name: str) -> dict[str, Any] | None:
        """Those of an entry that an earlier run left, if there is one."""

    def get(self, name: str, shares: Mapping[str, LocalIndices] | None = None) -> Entry:
        """Such an entry, with these shares of its vectors. Those not recalled are not kept."""

    def latest_metadata(self, name: str) -> dict[str, Any] | None:
        """Those of an entry that this run has recalled or noted, if there is one."""

    def reading(self) -> AbstractContextManager[None]:
        """Surrounds the use of what was recalled: errors there name the file."""

    def put(self, name: str, entry: Entry) -> None:
        """Set an entry. From then on, the entries of the earlier run can no longer be read."""


class Resumable(Protocol[State]):
    """A method as a state and the steps that advance it, which `run` can save and resume.

    Attributes
    ----------
    name
        The name of its entry in a checkpoint.
    version
        The version of that entry's keys. An entry without one has version 1.
    """

    name: str
    version: int

    def start(self) -> State:
        """The state before any step."""

    def steps(self, state: State) -> Generator[State, None, None]:
        """The state after each of the steps that are left. A step may `run` another method."""

    def encode(self, state: State) -> Entry | None:
        """The state as an entry, whose keys are written out; None if it is not worth saving."""

    def decode(self, metadata: dict[str, Any], read: Callable[..., Entry]) -> State:
        """The state of an earlier run. `read(indices)` is `CheckpointStore.get` for its entry."""


def run(method: Resumable[State], store: CheckpointStore | None) -> State:
    """Take a method from its stored state, or else from its start, to its last state."""
    if store and (metadata := store.metadata(method.name)) is not None:
        with store.reading():
            if metadata.get("version", 1) > method.version:
                raise InputError("a newer gpuci wrote it; upgrade gpuci")
            state = method.decode(metadata, partial(store.get, method.name))
    else:
        state = method.start()
    with closing(method.steps(state)) as steps:
        for state in steps:
            if store and (entry := method.encode(state)):
                store.put(
                    method.name,
                    replace(entry, metadata=entry.metadata | {"version": method.version}),
                )
    return state


@dataclass(frozen=True, eq=False)
class CheckpointSlot:
    """The place of one solve in a store.

    Attributes
    ----------
    whole
        It is the whole job, so its end is saved at once.
    stepwise
        Each step is noted, and not only the result. A solve that goes on from a step
        ends with other vectors, within the tolerance, than one that was never stopped.
    """

    store: CheckpointStore
    name: str
    whole: bool = False
    stepwise: bool = True


class Keeper(ABC):
    """What the solvers know of `gpuci.Checkpoint`."""

    @abstractmethod
    def _open(
        self, job: JobFingerprint, comm: Communicator
    ) -> AbstractContextManager[CheckpointStore]:
        """The job's store, which is saved when the block is left by an error or a signal."""


def open_store(
    checkpoint: Any, identify: Callable[[], JobFingerprint], comm: Communicator
) -> AbstractContextManager[CheckpointStore | None]:
    """The store of a caller's `checkpoint` argument, which may be None."""
    if comm.any(checkpoint is None) and comm.any(checkpoint is not None):
        raise InputError("the ranks differ in checkpoint; pass one on all of them")
    if checkpoint is None:
        return nullcontext()
    if not isinstance(checkpoint, Keeper):
        raise InputError(
            f"checkpoint must be gpuci.Checkpoint(path), not {type(checkpoint).__name__}"
        )
    return checkpoint._open(identify(), comm)
