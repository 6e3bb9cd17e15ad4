"""`Checkpoint`: when a job's state is saved, and which files it may resume from."""

import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any, BinaryIO

from ..errors import InputError, Message, TooLargeError
from ..runtime import Communicator, LocalIndices, as_real
from ..runtime.signals import Stopper
from ..storage.archive import WRITE_AGAIN, as_damage
from ..storage.atomic import remove_drafts, try_draft
from ..storage.source import FilePath, Source, as_path, opened
from .fingerprint import JobFingerprint
from .layout import StoredCheckpoint, write_checkpoint
from .store import CheckpointStore, Entry

# Without `every`, a kill may cost this fraction of the time so far, within these limits in seconds.
_RISKED, _SHORTEST, _LONGEST = 0.1, 1.0, 600.0
_WORK_PER_SAVE = 20  # Saves are also at least this many times their own duration apart.


class Checkpoint:
    """A file in which a long calculation keeps its state, and from which it resumes.

    Parameters
    ----------
    path
        The file. One that is not a checkpoint of the same job is refused, and left as it is.
    every
        The least seconds between saves; 0 saves after each iteration. By default the
        interval grows with the run, from a second to ten minutes.

    Raises
    ------
    InputError
        If `path` is no path, or `every` is negative.

    Examples
    --------
    The second call reads the answer from the file.

    >>> import gpuci
    >>> H = gpuci.Hamiltonian(gpuci.hubbard(2, u=3.0), gpuci.fci_space(2, (1, 1)))
    >>> for _ in range(2):
    ...     print(gpuci.solve(H, checkpoint=gpuci.Checkpoint("dimer.chk")).energies.round(8))
    [-1.]
    [-1.]
    """

    def __init__(self, path: FilePath, *, every: float | None = None) -> None:
        self._path = as_path(path)
        self._every = None if every is None else as_real(every, "every", minimum=0)

    def __repr__(self) -> str:
        return f"Checkpoint({self._path!r}, every={self._every})"

    @contextmanager
    def _open(self, job: JobFingerprint, comm: Communicator) -> Iterator[CheckpointStore]:
        stopper = Stopper(comm)
        store = FileStore(self, job, comm, stopper)
        with store.file, stopper.installed():
            try:
                with comm.collective():
                    store.take_up()
                    yield store
            except BaseException as error:
                stopper.disarm()
                store.save()
                if not isinstance(error, Exception) and store.is_saved:
                    self._tell(f"the work so far is saved in {self._path}")
                raise

    def _tell(self, message: str) -> None:
        """The command overrides this, to show the message to its user."""


def open_store(
    checkpoint: Any, identify: Callable[[], JobFingerprint], comm: Communicator
) -> AbstractContextManager[CheckpointStore | None]:
    """Open the store of a caller's `checkpoint`, if any. An error or a signal then saves it."""
    if comm.any(checkpoint is None) and comm.any(checkpoint is not None):
        raise InputError("the ranks differ in checkpoint; pass one on all of them")
    if checkpoint is None:
        return nullcontext()
    if not isinstance(checkpoint, Checkpoint):
        raise InputError(
            f"checkpoint must be gpuci.Checkpoint(path), not {type(checkpoint).__name__}"
        )
    return checkpoint._open(identify(), comm)


class FileStore:
    """A `CheckpointStore` in the file of a checkpoint."""

    def __init__(
        self, checkpoint: Checkpoint, job: JobFingerprint, comm: Communicator, stopper: Stopper
    ) -> None:
        self._checkpoint, self._job, self._comm, self._stopper = checkpoint, job, comm, stopper
        self._path = checkpoint._path
        self.file = ExitStack()
        self._stored: StoredCheckpoint | None = None
        self._entries: dict[str, Entry] = {}
        self._unsaved = self._failing = False
        self._began = self._last_save = time.monotonic()
        self._save_seconds = 0.0

    @property
    def is_saved(self) -> bool:
        return bool(self._entries) and not self._unsaved

    def take_up(self) -> None:
        """Open the file of an earlier run, or make sure that one can be written."""
        path, comm = self._path, self._comm
        exists = os.path.exists(path)
        if comm.any(exists) and comm.any(not exists):
            raise InputError(f"only some ranks see {path}; put it on a file system that all share")
        if path.endswith(os.sep) or (exists and not os.path.isfile(path)):
            raise InputError(f"cannot keep a checkpoint in {path}: it is not a regular file")
        try:
            if exists:
                self._resume(self.file.enter_context(open(path, "rb")))  # noqa: SIM115
            elif comm.rank == 0:
                try_draft(path)
        except OSError as error:
            raise InputError(f"cannot keep a checkpoint in {path}: {error.strerror}") from None
        if comm.rank == 0:
            remove_drafts(path)

    def _resume(self, stream: BinaryIO) -> None:
        with self.reading():
            self._stored = stored = StoredCheckpoint(Source(stream))
            if other := self._job.difference(stored.job):
                raise InputError(Message("it was written for {}", other))
            if self._comm.rank == 0:
                stored.verify()
        # Here the other ranks also wait until the file is known to be sound.
        if (self._comm.allgather(stored.stamp) != stored.stamp).any():
            raise InputError(
                f"the ranks read different contents in {self._path}; is another run writing it, or "
                "has each machine a file of that name?"
            )
        self._checkpoint._tell(f"resuming from {self._path}")

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            with as_damage():
                yield
        except TooLargeError:
            raise
        except InputError as error:
            cause = str(error)[: -len(WRITE_AGAIN)] if str(error).endswith(WRITE_AGAIN) else error
            template = (
                "cannot resume from {}: {}; the file is unchanged, and another name for the "
                "checkpoint starts afresh"
            )
            raise InputError(Message(template, self._path, cause)) from None

    def metadata(self, name: str) -> dict[str, Any] | None:
        return self._stored.metadata.get(name) if self._stored else None

    def get(self, name: str, indices: Mapping[str, LocalIndices] | None = None) -> Entry:
        assert self._stored
        entry = self._stored.entry(name, indices or {})
        self._entries = self._entries | {name: entry}
        return entry

    def put(self, name: str, entry: Entry) -> None:
        # Ranks that pass this line all have the entry, so they never save different steps.
        due = self._comm.any(entry.is_urgent or self._is_due())
        with self._stopper.held():
            self._entries = ({} if entry.replaces_all else self._entries) | {name: entry}
            self._unsaved, self._stored = True, None
            self.file.close()
            if due:
                self.save()

    def save(self) -> None:
        """Write the file. A failure is only a warning, since the work can go on."""
        if not self._unsaved:
            return
        start = time.monotonic()
        try:
            if self._comm.any(self._comm.rank == 0 and self._is_taken()):
                raise InputError(f"another job has written {self._path}; give each its own file")
            write_checkpoint(self._comm, self._path, self._job, self._entries)
            self._unsaved = self._failing = False
        except InputError as error:
            if not self._failing and self._comm.rank == 0:
                warnings.warn(f"the checkpoint was not saved: {error}", stacklevel=2)
            self._failing = True
        self._last_save = time.monotonic()
        self._save_seconds = self._last_save - start

    def _is_taken(self) -> bool:
        """Jobs that start together all find no file. It belongs to the first that saves."""
        with suppress(InputError), opened(self._path) as source, as_damage():
            return bool(self._job.difference(StoredCheckpoint(source).job))
        return False

    def _is_due(self) -> bool:
        now, interval = time.monotonic(), self._checkpoint._every
        if interval is None:
            interval = min(max(_SHORTEST, _RISKED * (now - self._began)), _LONGEST)
            interval = max(interval, _WORK_PER_SAVE * self._save_seconds)
        return now - self._last_save >= interval
