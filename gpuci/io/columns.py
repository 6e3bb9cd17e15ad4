"""One .npz file for an array of which each rank holds some columns."""

import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ..errors import InputError
from ..team import Team
from .archive import as_damage, read_header
from .atomic import atomic_write
from .source import FilePath, opened

_PIECE_BYTES = 1 << 24


def write_columns(
    team: Team, path: FilePath, arrays: Mapping[str, Any], name: str, columns: np.ndarray
) -> None:
    """Atomically write rank 0's `arrays`, and as `name` all ranks' (k, n) columns side by side.

    Rank 0 writes, and takes the others' columns a piece at a time. One process alone may call it.
    """
    with shared_archive(team, path) as archive:
        for key, value in arrays.items():
            archive.add(key, value)
        archive.add_columns(name, columns)


@dataclass(frozen=True)
class SharedArchive:
    """An .npz file that is being written. All ranks make the same calls; rank 0 has the `file`."""

    team: Team
    file: zipfile.ZipFile | None

    def add(self, name: str, value: Any) -> None:
        if self.file:
            with self.file.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)

    def add_columns(
        self, name: str, columns: Any, to_host: Callable[[Any], np.ndarray] = np.asarray
    ) -> None:
        team, step = self.team, _PIECE_BYTES // columns.itemsize
        widths, stream = team.collect(columns.shape[1]).tolist(), None
        with ExitStack() as members:
            if self.file:
                stream = members.enter_context(self.file.open(f"{name}.npy", "w", force_zip64=True))
                header = {"descr": columns.dtype.str, "shape": (len(columns), sum(widths))}
                np.lib.format.write_array_header_1_0(stream, header | {"fortran_order": False})
            for row in columns:
                for rank, width in enumerate(widths):
                    for start in range(0, width, step):
                        own = row[start : start + step] if rank == team.rank else row[:0]
                        piece = team.to_first(to_host(own), rank, min(step, width - start))
                        if stream:
                            stream.write(piece.data)


@contextmanager
def shared_archive(team: Team, path: FilePath) -> Iterator[SharedArchive]:
    """It replaces `path` only once the block has ended without error."""
    with team.together(), ExitStack() as files:
        file = None
        if team.rank == 0:
            file = zipfile.ZipFile(files.enter_context(atomic_write(path)), "w")
            files.enter_context(file)
        yield SharedArchive(team, file)


def read_columns(path: FilePath, name: str, columns: range) -> np.ndarray:
    """Some columns of a two-dimensional array of numbers. All of it passes its checksum."""
    with opened(path) as source, as_damage(), zipfile.ZipFile(source.stream) as archive:
        member = archive.getinfo(f"{name}.npy")
        with archive.open(member) as stream:
            return _columns(stream, member, columns)


def _columns(stream: IO[bytes], member: zipfile.ZipInfo, columns: range) -> np.ndarray:
    shape, is_fortran, dtype = read_header(stream, member)
    if len(shape) != 2 or shape[1] < columns.stop or dtype.kind not in "iufc":
        raise InputError(f"{member.filename} has the shape {shape} and type {dtype}")
    if is_fortran:
        return _stretch(stream, dtype, shape[1], columns, shape[0]).reshape(-1, shape[0]).T
    part = np.empty((shape[0], len(columns)), dtype)
    for row in part:
        row[:] = _stretch(stream, dtype, shape[1], columns, 1)
    return part


def _stretch(stream: IO[bytes], dtype: np.dtype, count: int, kept: range, each: int) -> np.ndarray:
    """Read `count` items of `each` numbers, and keep some."""
    step, pieces = max(1, _PIECE_BYTES // (dtype.itemsize * each)), [np.empty(0, dtype)]
    for start in range(0, count, step):
        piece = np.frombuffer(stream.read(min(step, count - start) * each * dtype.itemsize), dtype)
        first, end = (max(edge - start, 0) * each for edge in (kept.start, kept.stop))
        pieces.append(piece[first:end].copy())
    return np.concatenate(pieces)
