"""Sparse Hamiltonians with the determinants of their rows: one file, or a shard for each rank."""

import os
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from ..determinants import Determinants
from ..errors import InputError
from ..runtime import SERIAL, Communicator
from ..storage.archive import MATRIX, SHARDS, VERSIONS, is_archive, read_arrays, scalar
from ..storage.atomic import atomic_write
from ..storage.source import FilePath, as_path, opened

_CSR = ("data", "indices", "indptr")


def write_matrix(
    path: FilePath,
    matrix: csr_array,
    dets: Determinants,
    threshold: float,
    triangle: str | None,
    comm: Communicator = SERIAL,
) -> None:
    """An uncompressed .npz that `scipy.sparse.load_npz` and `read_determinants` both open.

    With several ranks, each one's rows go to a shard, and `path` gets the rest.
    """
    entries: dict[str, Any] = {name: getattr(matrix, name) for name in _CSR}
    entries |= {"format": MATRIX.encode(), "_is_array": True, "shape": matrix.shape}
    listing: dict[str, Any] = {"alpha": dets.alpha, "beta": dets.beta, "norb": dets.norb}
    listing |= {"threshold": threshold, "triangle": triangle or "both"}
    if comm.size == 1:
        _write({as_path(path): entries | listing}, comm)
        return
    with comm.collective():
        edges = np.append(0, np.cumsum(comm.allgather(matrix.shape[0])))
        build = comm.bcast(np.random.default_rng().integers(2**63))
        files = {shard_path(path, comm.rank): entries | {"build": build, "start": edges[comm.rank]}}
        if comm.rank == 0:
            files[as_path(path)] = listing | {"format": SHARDS, "build": build, "edges": edges}
        _write(files, comm)


def shard_path(path: FilePath, rank: int | str) -> str:
    """H.npz has the shards H.0.npz, H.1.npz, ..."""
    stem, suffix = os.path.splitext(as_path(path))
    return f"{stem}.{rank}{suffix}"


def load_matrix(path: FilePath, *, rows: range | None = None) -> csr_array:
    """Read the matrix that `gpuci build` wrote, on any number of ranks. This needs no MPI.

    Parameters
    ----------
    path
        The name that was given to `gpuci build -o`.
    rows
        The consecutive rows to read, such as `H.rows`; by default all. Only the shards (the files
        of single ranks) that hold them are opened.

    Returns
    -------
    scipy.sparse.csr_array
        Those rows over all columns, in Eh. The diagonal includes the core energy.

    Raises
    ------
    InputError
        If a file is missing, damaged or from another build, or `rows` is out of range.
    TooLargeError
        If the rows do not fit in memory.

    Examples
    --------
    >>> import subprocess, sys
    >>> import gpuci
    >>> command = "-m gpuci build examples/n2.fcidump --space cisd -o H.npz"
    >>> _ = subprocess.run([sys.executable, *command.split()], check=True, capture_output=True)
    >>> gpuci.load_matrix("H.npz", rows=range(10)).shape
    (10, 610)
    """
    index = _read(path, ("format", "build", "edges"))
    if str(index.get("format")) != SHARDS:
        matrix = _read_rows(path, {})
        return _cut(matrix, 0, _as_rows(rows, matrix.shape[0]))
    edges = index.get("edges", np.zeros(0))
    if edges.dtype.kind != "i" or edges.ndim != 1 or len(edges) < 2 or "build" not in index:
        raise InputError(f"{as_path(path)}: its list of shards is damaged; build it again")
    size, parts = int(edges[-1]), []
    rows = _as_rows(rows, size)
    for rank in np.flatnonzero((edges[:-1] < rows.stop) & (edges[1:] > rows.start)).tolist():
        start, stop = edges[rank : rank + 2].tolist()
        expected = {"build": index["build"], "start": start, "shape": (stop - start, size)}
        parts.append(_cut(_read_rows(shard_path(path, rank), expected), start, rows))
    return parts[0] if len(parts) == 1 else vstack(parts or [csr_array((0, size))], format="csr")


def _write(files: dict[str, dict[str, Any]], comm: Communicator) -> None:
    """No file is replaced until all files of all ranks are safely on disk."""
    with ExitStack() as drafts:
        for path, arrays in files.items():
            stream = drafts.enter_context(atomic_write(path))
            version = VERSIONS[SHARDS if arrays["format"] == SHARDS else MATRIX]
            np.savez(stream, format_version=version, **arrays)
            if comm.size > 1:
                stream.flush()
                os.fsync(stream.fileno())
        comm.any(False)  # Raises the error of any rank.


def _read(path: FilePath, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    with opened(path) as source:
        if not is_archive(source):
            raise InputError("it is not an .npz file, so it holds no matrix")
        return read_arrays(source, names, copies=1)


def _read_rows(path: FilePath, expected: dict[str, Any]) -> csr_array:
    arrays = _read(path, ("format", "shape", *_CSR, *expected))
    try:
        if any(not np.array_equal(arrays.get(name, ()), x) for name, x in expected.items()):
            raise ValueError("it is a shard of another build")
        if arrays.get("format", np.zeros(0)).tolist() != MATRIX.encode() or {"shape", *_CSR} - set(
            arrays
        ):
            raise ValueError("it holds no CSR matrix")
        shape = tuple(scalar({"shape": x}, "shape") for x in arrays["shape"])
        matrix = csr_array(tuple(arrays[name] for name in _CSR), shape)
        matrix.check_format(full_check=True)
    except (ValueError, TypeError) as error:
        raise InputError(f"{as_path(path)}: {error}; build the matrix again") from None
    return matrix


def _as_rows(rows: Any, size: int) -> range:
    if rows is None:
        return range(size)
    if not isinstance(rows, range) or rows.step != 1 or not 0 <= rows.start <= rows.stop <= size:
        raise InputError(f"rows must be a range(start, stop) within the {size} rows, not {rows!r}")
    return rows


def _cut(matrix: csr_array, start: int, rows: range) -> csr_array:
    first, end = max(rows.start - start, 0), min(rows.stop - start, matrix.shape[0])
    return matrix if end - first == matrix.shape[0] else matrix[first:end]
