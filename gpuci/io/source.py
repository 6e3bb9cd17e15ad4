"""Opening users' files."""

import os

from ..errors import InputError

FilePath = str | os.PathLike[str]


def as_path(path: FilePath) -> str:
    try:
        name = os.fsdecode(path)
    except TypeError:
        raise InputError(f"path must be a file name, not {type(path).__name__}") from None
    if not name or "\0" in name:
        raise InputError(f"{name!r} is not a file name")
    return os.path.expanduser(name)
