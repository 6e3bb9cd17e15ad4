"""What a rank does before it shares a Hamiltonian: take a backend, and compare its inputs."""

import zlib
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from ..backends import requested_backend, select_backend
from ..backends.cuda import detection
from ..backends.protocol import Backend
from ..determinants import Determinants
from ..errors import InputError
from ..identity import space_digest
from ..integrals import Integrals
from ..team import Team


def own_backend(name: str, size: int, local_rank: int) -> Backend:
    """`select_backend`, with this rank's GPU current if one may be used."""
    wanted = requested_backend(name)
    with ExitStack() as stack:
        if wanted == "cuda" or (wanted == "auto" and detection.worth_trying()):
            with suppress(Exception):  # The choice of backend explains what is wrong.
                import cupy

                count = cupy.cuda.runtime.getDeviceCount()
                stack.enter_context(cupy.cuda.Device(local_rank % count))
        return select_backend(name, size)


def check_agreement(team: Team, ints: Integrals, dets: Determinants, backend: str) -> None:
    facts: dict[str, list[Any]] = {
        "backends; name one that all of them have": [backend],
        "determinants; give all of them the whole space": [space_digest(dets)],
        "integrals; compute them on one rank and broadcast them, or read them from a file": [
            repr((ints.core, ints.kind, ints.orbsym)),
            () if ints.overlap is None else ints.overlap,
            *ints.tables.h1,
            *ints.tables.distinct,
        ],
    }
    for what, arrays in facts.items():
        checksum = 0
        for array in arrays:
            checksum = zlib.crc32(np.ascontiguousarray(array).view(np.uint8).data, checksum)
        if differing := np.flatnonzero((sums := team.collect(checksum)) != sums[0]).tolist():
            raise InputError(f"ranks 0 and {differing[0]} have different {what}")
