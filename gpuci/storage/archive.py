"""Arrays in .npz files, which may be damaged, or be written by several ranks together."""

import math
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ..errors import InputError
from ..runtime import Communicator, require_memory
from .atomic import atomic_write
from .source import FilePath, Source, check_expansion, opened, quoted

# What the array "format" of each kind of file says; a list of determinants has none.
LIST, RESULT, MATRIX, SHARDS = None, "gpuci result", "csr", "gpuci shards"
CHECKPOINT = "gpuci checkpoint"
# The version of each that is written, and the newest that is read.
VERSIONS = {LIST: 1, RESULT: 2, MATRIX: 1, SHARDS: 1, CHECKPOINT: 1}
WRITE_AGAIN = "; write it again"

_PIECE_BYTES = 1 << 24


def is_archive(source: Source) -> bool:
    return source.magic.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def stored_format(source: Source) -> str | None:
    """What the file says that it is, such as "gpuci result". A newer version is refused."""
    arrays = read_arrays(source, ["format"]) if is_archive(source) else {}
    return str(arrays["format"]) if "format" in arrays else None


@contextmanager
def as_damage() -> Iterator[None]:
    """Damage surfaces as a dozen types of error, from zlib to the tokenizer."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"the file is damaged or cut short ({quoted(str(error))}){WRITE_AGAIN}"
        ) from None


def read_arrays(source: Source, names: Iterable[str], *, copies: int = 4) -> dict[str, np.ndarray]:
    """Those of the named arrays that are there; no other is read, and none is unpickled.

    There must be memory for `copies` of each, in 64-bit words: checking a list takes a few.
    """
    wanted = {f"{name}.npy": name for name in (*names, "format_version")}
    with as_damage(), zipfile.ZipFile(source.stream) as archive, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPy remarks on old or odd headers.
        members = {wanted[m.filename]: m for m in archive.infolist() if m.filename in wanted}
        check_expansion(sum(member.file_size for member in members.values()), source.size)
        arrays = {name: _read_member(archive, member, copies) for name, member in members.items()}
        version = scalar(arrays, "format_version") if "format_version" in arrays else 1
        if version > (newest := _newest_version(archive) if version > 1 else 1):
            raise InputError(
                f"its format version is {version}, but this gpuci reads up to {newest}; install a "
                "newer gpuci"
            )
    return arrays


def _newest_version(archive: zipfile.ZipFile) -> int:
    """For the kind of file that this is, which need not be the kind that its reader wants."""
    if "format.npy" not in archive.namelist():
        return VERSIONS[LIST]
    kind = _read_member(archive, archive.getinfo("format.npy"), 1)
    return VERSIONS.get(str(kind.astype(str)), 1)


def scalar(arrays: dict[str, np.ndarray], name: str) -> int:
    array = arrays[name]
    if array.size != 1 or array.dtype.kind not in "iu":
        raise InputError(f"{name} must be one integer, not {array.dtype} of shape {array.shape}")
    return int(array.item())


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, copies: int) -> np.ndarray:
    name = member.filename.removesuffix(".npy")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name} is not compressed as NumPy does it; save it with numpy.savez")
    with archive.open(member) as stream:
        shape, _, dtype = read_header(stream, member)
        size = copies * max(dtype.itemsize, 8) * math.prod(shape)
        remedy = "use a shorter list" if copies > 1 else "read it where there is more memory"
        require_memory(size, f"the array {name}", remedy)
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)


def read_header(
    stream: IO[bytes], member: zipfile.ZipInfo
) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape of an array, whether it is in Fortran order, and its type; all checked."""
    name = member.filename.removesuffix(".npy")
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded; save strings as "
            "uint64 of shape (N, words), for example with gpuci.write_determinants"
        )
    size = math.prod(shape) * dtype.itemsize
    if size != member.file_size - stream.tell() or not dtype.itemsize:
        raise InputError(
            f"the file is damaged: {name} claims the shape {shape}, which its "
            f"{member.file_size} bytes do not match{WRITE_AGAIN}"
        )
    return shape, is_fortran, dtype


def write_columns(
    comm: Communicator, path: FilePath, arrays: Mapping[str, Any], name: str, columns: np.ndarray
) -> None:
    """Atomically write rank 0's `arrays`, and as `name` all ranks' (k, n) columns side by side.

    Rank 0 writes, and takes the others' columns a piece at a time. One process alone may call it.
    """
    with shared_archive(comm, path) as archive:
        for key, value in arrays.items():
            archive.add(key, value)
        archive.add_columns(name, columns)


@dataclass(frozen=True)
class SharedArchive:
    """An .npz file that is being written. All ranks make the same calls; rank 0 has the `file`."""

    comm: Communicator
    file: zipfile.ZipFile | None

    def add(self, name: str, value: Any) -> None:
        if self.file:
            with self.file.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)

    def add_columns(
        self, name: str, columns: Any, to_host: Callable[[Any], np.ndarray] = np.asarray
    ) -> None:
        comm, step = self.comm, _PIECE_BYTES // columns.itemsize
        widths, stream = comm.allgather(columns.shape[1]).tolist(), None
        with ExitStack() as members:
            if self.file:
                stream = members.enter_context(self.file.open(f"{name}.npy", "w", force_zip64=True))
                header = {"descr": columns.dtype.str, "shape": (len(columns), sum(widths))}
                np.lib.format.write_array_header_1_0(stream, header | {"fortran_order": False})
            for row in columns:
                for rank, width in enumerate(widths):
                    for start in range(0, width, step):
                        own = row[start : start + step] if rank == comm.rank else row[:0]
                        piece = comm.send_to_root(to_host(own), rank, min(step, width - start))
                        if stream:
                            stream.write(piece.data)


@contextmanager
def shared_archive(comm: Communicator, path: FilePath) -> Iterator[SharedArchive]:
    """It replaces `path` only once the block has ended without error."""
    with comm.collective(), ExitStack() as files:
        file = None
        if comm.rank == 0:
            file = zipfile.ZipFile(files.enter_context(atomic_write(path)), "w")
            files.enter_context(file)
        yield SharedArchive(comm, file)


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
