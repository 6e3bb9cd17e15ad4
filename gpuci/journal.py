"""What a long calculation tells a checkpoint, and learns from it. Files are gpuci.io's affair."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from .backends.protocol import Array
from .errors import InputError
from .identity import Identity
from .team import Share, Team


@dataclass(frozen=True, eq=False)
class Spread:
    """Vectors, as rows, of which this process holds the coordinates of `share`."""

    rows: Array
    share: Share
    to_host: Callable[[Array], np.ndarray] = np.asarray


@dataclass(frozen=True, eq=False)
class Entry:
    """The state of one piece of work. It may be written much later, so nothing may change it.

    Attributes:
        facts: Plain values, as in JSON.
        arrays: Host arrays that all processes have alike.
    """

    facts: dict[str, Any]
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    vectors: dict[str, Spread] = field(default_factory=dict)


class Journal(Protocol):
    """Named entries, which reach the disk from time to time. All processes make the same calls."""

    def facts(self, name: str) -> dict[str, Any] | None:
        """Those of an entry that an earlier run left, if there is one."""

    def recall(self, name: str, shares: Mapping[str, Share] | None = None) -> Entry:
        """Such an entry, with these shares of its vectors. Those not recalled are not kept."""

    def latest_facts(self, name: str) -> dict[str, Any] | None:
        """Those of an entry that this run has recalled or noted, if there is one."""

    def reading(self) -> AbstractContextManager[None]:
        """Surrounds the use of what was recalled: errors there name the file."""

    def note(self, name: str, entry: Entry, *, alone: bool = False, now: bool = False) -> None:
        """Set an entry; with `alone`, drop all others. It is saved `now`, or when that is due."""


@dataclass(frozen=True, eq=False)
class Page:
    """The place of one solve in a journal.

    Attributes:
        whole: It is the whole job, so its end is saved at once.
        stepwise: Each step is noted, and not only the result. A solve that goes on from a step
            ends with other vectors, within the tolerance, than one that was never stopped.
    """

    journal: Journal
    name: str
    whole: bool = False
    stepwise: bool = True


class Keeper(ABC):
    """What the solvers know of `gpuci.Checkpoint`."""

    @abstractmethod
    def _open(self, job: Identity, team: Team) -> AbstractContextManager[Journal]:
        """The job's journal, which is saved when the block is left by an error or a signal."""


def open_journal(
    checkpoint: Any, identify: Callable[[], Identity], team: Team
) -> AbstractContextManager[Journal | None]:
    """The journal of a caller's `checkpoint` argument, which may be None."""
    if team.any(checkpoint is None) and team.any(checkpoint is not None):
        raise InputError("the ranks differ in checkpoint; pass one on all of them")
    if checkpoint is None:
        return nullcontext()
    if not isinstance(checkpoint, Keeper):
        raise InputError(
            f"checkpoint must be gpuci.Checkpoint(path), not {type(checkpoint).__name__}"
        )
    return checkpoint._open(identify(), team)
