"""What a rank does before it shares a Hamiltonian: take a backend, and compare its inputs."""

import math
import zlib
from contextlib import suppress
from typing import Any

import numpy as np

from ..backends import Work, repays_a_gpu, requested_backend, select_backend
from ..backends.protocol import Backend
from ..determinants import Determinants
from ..errors import InputError
from ..identity import space_digest
from ..integrals import Integrals
from ..team import Team
from .ranks import Ranks


def own_backend(name: str, work: Work, team: Ranks) -> Backend:
    """`select_backend` for an equal share of the work. A GPU that is used stays current."""
    wanted = requested_backend(name)
    # The ranks must agree, even if their threads differ.
    repays = team.any(wanted == "auto" and repays_a_gpu(lambda: work() / team.size))
    if wanted == "cuda" or (wanted == "auto" and repays):
        with suppress(Exception):  # The choice of backend explains what is wrong.
            import cupy

            # Going back to device 0 afterwards would open a context there for every rank.
            cupy.cuda.Device(team.local_rank % cupy.cuda.runtime.getDeviceCount()).use()
    return select_backend(name, lambda: math.inf if repays else 0.0)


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
