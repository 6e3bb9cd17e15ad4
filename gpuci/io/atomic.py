"""Writing a file so that it is either complete or not changed at all."""

import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from ..errors import InputError
from .source import FilePath, as_path


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A binary stream that replaces `path` only once the block has ended without error."""
    name = as_path(path)
    try:
        if os.path.exists(name) and not os.path.isfile(name):
            # A pipe or a device cannot be replaced, and holds nothing to lose.
            with open(name, "wb") as stream:
                yield stream
        else:
            with _replacing(os.path.realpath(name)) as stream:
                yield stream
    except OSError as error:
        raise InputError(
            f"cannot write {name}: {error.strerror or error}; any earlier file is unchanged"
        ) from None


def remove_drafts(path: FilePath) -> None:
    """Delete what processes left behind that were killed while they wrote `path`."""
    target = os.path.realpath(as_path(path))
    with suppress(OSError), os.scandir(os.path.dirname(target)) as files:
        prefix = _prefix(target)
        for draft in [file.path for file in files if file.name.startswith(prefix)]:
            with suppress(OSError):
                os.unlink(draft)


def _prefix(target: str) -> str:
    """Of the names of its drafts. The target's own name may be as long as a name can be."""
    return f".gpuci-{hashlib.sha256(os.fsencode(os.path.basename(target))).hexdigest()[:12]}-"


@contextmanager
def _replacing(target: str) -> Iterator[BinaryIO]:
    draft = os.path.join(os.path.dirname(target), f"{_prefix(target)}{os.urandom(6).hex()}.tmp")
    try:
        with open(draft, "xb") as stream:
            with suppress(FileNotFoundError):
                os.chmod(draft, stat.S_IMODE(os.stat(target).st_mode))
            yield stream
            stream.flush()
            os.fsync(stream.fileno())  # Some file systems report a full disk only here.
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            os.unlink(draft)
