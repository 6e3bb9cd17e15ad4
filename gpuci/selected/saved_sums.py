"""The sums of a PT2 correction, kept in a store.

A correction asks for the same sums in the same order in every run, so a later run gets the
finished ones from the store.
"""

from typing import Any

import numpy as np

from ..backends.heat_bath import Candidates, HeatBath, Sources
from ..checkpoint.fingerprint import JobFingerprint, digest, identify, vector_digest
from ..checkpoint.store import CheckpointStore, Entry
from ..determinants import Determinants
from ..integrals import Integrals

# A partial sum ends at a place in the order of the hash of kernels/select.h, and finished sums are
# matched to the batches of sums.py by position. A change to either must raise its version here,
# or an older checkpoint would resume to a wrong energy.
_HASH_VERSION, _SAMPLING_VERSION = 1, 1


def identify_correction(
    ints: Integrals, dets: Determinants, vectors: np.ndarray, options: dict[str, Any]
) -> JobFingerprint:
    return identify("pt2", ints, dets, options | {"states": vector_digest(vectors)})


class SavedSums:
    """An `HeatBath` that notes each sum and, where the backend can resume one, each part of it."""

    def __init__(self, heat_bath: HeatBath, store: CheckpointStore, job: JobFingerprint) -> None:
        self._heat_bath, self._store = heat_bath, store
        self._name = f"pt2-{digest(f'{job.space} {sorted(job.options.items())}')}"
        self._sums: list[float] = []
        self._place, self._partial, self._finished, self._asked = 0, 0.0, False, 0
        if store.metadata(self._name) is not None:
            with store.reading():
                metadata = store.get(self._name).metadata
                if metadata.get("sampling_version", 1) != _SAMPLING_VERSION:
                    return
                self._sums, self._finished = list(metadata["sums"]), metadata["finished"]
                if metadata.get("hash_version", 1) == _HASH_VERSION:
                    self._place, self._partial = metadata["place"], metadata["partial"]

    def candidates(self, space: Determinants, sources: Sources, memory: int) -> Candidates:
        return self._heat_bath.candidates(space, sources, memory)

    def second_order(
        self, space: Determinants, sources: Sources, energy: float, memory: int, coherent: bool
    ) -> float:
        if self._asked == len(self._sums):
            arguments, earlier = (space, sources, energy, memory, coherent), self._partial
            if rest_of := getattr(self._heat_bath, "rest_of_second_order", None):
                rest = rest_of(arguments, self._place, lambda at, x: self._note(at, earlier + x))
                self._sums.append(earlier + rest)
            else:
                self._sums.append(self._heat_bath.second_order(*arguments))
            self._note(0, 0.0)
        self._asked += 1
        return self._sums[self._asked - 1]

    def finish(self) -> None:
        if not self._finished:
            self._finished = True
            self._note(0, 0.0)

    def _note(self, place: int, partial: float) -> None:
        self._place, self._partial = place, partial
        metadata = {"sums": list(self._sums), "place": place, "partial": partial}
        versions = {"hash_version": _HASH_VERSION, "sampling_version": _SAMPLING_VERSION}
        entry = Entry(metadata | versions | {"finished": self._finished}, is_urgent=self._finished)
        self._store.put(self._name, entry)
