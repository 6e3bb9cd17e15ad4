"""The interface through which methods save and restore their state. `file.py` puts it on disk."""

from collections.abc import Callable, Generator, Mapping
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from ..backends import Array
from ..errors import InputError
from ..runtime import LocalIndices

State = TypeVar("State")


@dataclass(frozen=True, eq=False)
class DistributedVectors:
    """Vectors, as rows, of which this rank holds the coordinates in `indices`."""

    rows: Array
    indices: LocalIndices
    to_host: Callable[[Array], np.ndarray] = np.asarray


@dataclass(frozen=True, eq=False)
class Entry:
    """The state of one piece of work. It may be written much later, so nothing may change it.

    Attributes
    ----------
    metadata
        Plain values, as in JSON.
    arrays
        Host arrays that are the same on all ranks.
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
    """Named entries, which reach the disk from time to time. All ranks make the same calls."""

    def metadata(self, name: str) -> dict[str, Any] | None:
        """Return the metadata of an entry that an earlier run left, if there is one."""

    def get(self, name: str, indices: Mapping[str, LocalIndices] | None = None) -> Entry:
        """Read such an entry, with these parts of its vectors. Unread entries are dropped."""

    def reading(self) -> AbstractContextManager[None]:
        """Return a block in which any error is reported as a fault of the file."""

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
        """Return the state before any step."""

    def steps(self, state: State) -> Generator[State, None, None]:
        """Yield the state after each remaining step. A step may `run` another method."""

    def encode(self, state: State) -> Entry | None:
        """Return the state as an entry with explicit keys, or None if it is not to be saved."""

    def decode(self, metadata: dict[str, Any], read: Callable[..., Entry]) -> State:
        """Return an earlier run's state. `read(indices)` is `CheckpointStore.get` on its entry."""


def run(
    method: Resumable[State],
    store: CheckpointStore | None,
    observe: Callable[[State], object] = lambda state: None,
) -> State:
    """Take a method from its stored state, or else from its start, to its last state.

    `observe` gets the state after each step, once the store has it.
    """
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
                metadata = entry.metadata | {"version": method.version}
                store.put(method.name, replace(entry, metadata=metadata))
                del entry  # The store decides how long its vectors live.
            observe(state)
    return state


@dataclass(frozen=True, eq=False)
class CheckpointSlot:
    """The entry of one solve in a store.

    Attributes
    ----------
    is_whole_job
        Whether nothing follows the solve, so that its result is written at once.
    saves_steps
        Whether each step is saved, and not only the result. A solve that resumes from a step
        ends with other vectors, within the tolerance, than one that was never stopped.
    """

    store: CheckpointStore | None
    name: str
    is_whole_job: bool = False
    saves_steps: bool = False


NOT_SAVED = CheckpointSlot(None, "")
