"""The bytes of a checkpoint. The format is described in docs/results.md."""

import json
import zipfile
from collections.abc import Mapping
from typing import IO

import numpy as np

from ..errors import InputError
from ..runtime import Communicator, LocalIndices
from ..storage.archive import (
    CHECKPOINT,
    VERSIONS,
    as_damage,
    read_arrays,
    read_header,
    shared_archive,
    stored_format,
)
from ..storage.source import Source
from .fingerprint import JobFingerprint
from .store import DistributedVectors, Entry

_PIECE = 1 << 18  # Numbers that are read at once.


def write_checkpoint(
    comm: Communicator, path: str, job: JobFingerprint, entries: Mapping[str, Entry]
) -> None:
    """Replace the file atomically. Rank 0 writes, and takes the others' vectors in pieces."""
    with shared_archive(comm, path) as archive:
        archive.add("format", CHECKPOINT)
        archive.add("format_version", VERSIONS[CHECKPOINT])
        for name, entry in entries.items():
            for key, array in entry.arrays.items():
                archive.add(f"{name}/{key}", array)
            for key, vectors in entry.vectors.items():
                runs = np.array(
                    [vectors.indices.starts, np.diff(vectors.indices.offsets)], np.int64
                )
                archive.add(f"{name}/{key}.runs", comm.allgatherv(runs))
                archive.add_columns(f"{name}/{key}", vectors.rows, vectors.to_host)
        contents = {
            "job": {
                "task": job.task,
                "sketches": job.sketches,
                "space": job.space,
                "options": job.options,
            },
            "entries": {
                name: {"facts": x.metadata, "arrays": list(x.arrays), "vectors": list(x.vectors)}
                for name, x in entries.items()
            },
            "checksums": _checksums(archive.file) if archive.file else {},
        }
        archive.add("contents", json.dumps(contents))


def _checksums(archive: zipfile.ZipFile) -> dict[str, int]:
    return {m.filename: m.CRC for m in archive.infolist() if m.filename != "contents.npy"}


class StoredCheckpoint:
    """An open file, whose arrays are read when they are asked for.

    Attributes
    ----------
    stamp
        A number that differs between any two states of a job.
    """

    def __init__(self, source: Source) -> None:
        if stored_format(source) != CHECKPOINT:
            raise InputError("it is not a checkpoint of gpuci" if source.size else "it is empty")
        self._source = source
        with as_damage():
            self._archive = zipfile.ZipFile(source.stream)
            contents = json.loads(str(read_arrays(source, ["contents"])["contents"]))
            if contents["checksums"] != _checksums(self._archive):
                raise ValueError("its arrays are not those that were written")
            self.stamp = self._archive.getinfo("contents.npy").CRC
            job = contents["job"]
            self.job = JobFingerprint(job["task"], job["sketches"], job["space"], job["options"])
            self._entries = contents["entries"]
            self.metadata = {name: entry["facts"] for name, entry in self._entries.items()}

    def verify(self) -> None:
        """Read every byte, so that no damaged file is taken up and later replaced."""
        with as_damage():
            if member := self._archive.testzip():
                raise ValueError(f"{member} fails its checksum")

    def entry(self, name: str, indices: Mapping[str, LocalIndices]) -> Entry:
        listed = self._entries[name]
        arrays = {key: self._array(f"{name}/{key}") for key in listed["arrays"]}
        vectors = {key: self._vectors(f"{name}/{key}", indices[key]) for key in listed["vectors"]}
        return Entry(listed["facts"], arrays, vectors)

    def _array(self, name: str) -> np.ndarray:
        return read_arrays(self._source, [name], copies=1)[name]

    def _vectors(self, name: str, indices: LocalIndices) -> DistributedVectors:
        starts, lengths = self._array(f"{name}.runs")
        written = LocalIndices(indices.dimension, starts, np.append(0, np.cumsum(lengths)))
        member = self._archive.getinfo(f"{name}.npy")
        with self._archive.open(member) as stream:
            (count, dimension), _, dtype = read_header(stream, member)
            if not dimension == written.size == indices.dimension:
                raise ValueError(f"{name} has {dimension} columns instead of {indices.dimension}")
            rows = np.zeros((count, indices.size), dtype.newbyteorder("="))
            for row in rows:
                _read_row(stream, dtype, written, DistributedVectors(row, indices))
        return DistributedVectors(rows, indices)


def _read_row(
    stream: IO[bytes], dtype: np.dtype, written: LocalIndices, target: DistributedVectors
) -> None:
    """The ranks that wrote the row need not have shared it as those that read it do."""
    for start in range(0, written.size, _PIECE):
        places = np.arange(start, min(start + _PIECE, written.size))
        piece = np.frombuffer(stream.read(len(places) * dtype.itemsize), dtype)
        held, places = target.indices.find(written.coordinates(places))
        target.rows[places] = piece[held]
