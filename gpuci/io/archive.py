"""Reading arrays from .npz files that may be damaged or hostile."""

import math
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from ..errors import InputError
from ..memory import require_memory
from .source import Source, check_expansion, quoted

# What the array "format" of each kind of file says; a list of determinants has none.
LIST, RESULT, MATRIX, SHARDS = None, "gpuci result", "csr", "gpuci shards"
CHECKPOINT = "gpuci checkpoint"
# The version of each that is written, and the newest that is read.
VERSIONS = {LIST: 1, RESULT: 1, MATRIX: 1, SHARDS: 1, CHECKPOINT: 1}
WRITE_AGAIN = "; write it again"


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
