"""The part of the protocol that is the same for every backend whose arrays are NumPy's."""

from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import Any

import numpy as np

from ..checks import on_host
from ..memory import available_memory


class HostMemory:
    xp: ModuleType = np

    def scope(self) -> AbstractContextManager[None]:
        return nullcontext()

    def available_memory(self) -> int:
        return available_memory()

    def to_device(self, array: Any) -> np.ndarray:
        return np.asarray(on_host(array))

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array
