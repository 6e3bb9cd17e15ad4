"""The part of the protocol that is the same for every backend whose arrays are NumPy's."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..runtime import available_memory
from ..runtime.checks import on_host
from .protocol import Coupling, EntryFilter, Multiplier
from .sparse import build_csr


class HostBackend:
    """The base of the native and NumPy backends. `protocol.Backend` documents each method."""

    xp: ModuleType = np
    whole_step = None
    stored: Callable[[csr_array], Multiplier]

    def scope(self) -> AbstractContextManager[None]:
        return nullcontext()

    def available_memory(self, enough: float = 0) -> int:
        return available_memory()

    def to_device(self, array: Any) -> np.ndarray:
        return np.asarray(on_host(array))

    def to_host(self, array: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        if out is None:
            return array
        out[...] = array
        return out

    def fill_uniform(self, generator: np.random.PCG64, out: np.ndarray) -> None:
        np.random.Generator(generator).random(out=out)

    def store(self, coupling: Coupling, keep: EntryFilter) -> Multiplier:
        return self.stored(build_csr(coupling, keep))
