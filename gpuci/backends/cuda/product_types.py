"""Helpers that build the arguments of product kernels."""

from types import SimpleNamespace

import numpy as np

from ...runtime import require_memory
from .transfers import upload

NO_STRING = 2**31 - 1  # Marks an excitation that reaches no string, as in kernels/device/mma.cuh.


def uploaded(**fields: np.ndarray | int) -> SimpleNamespace:
    """A value for a struct with these fields, whose arrays are copied to the current device."""
    return SimpleNamespace(
        **{k: upload(np.ascontiguousarray(v)) if np.ndim(v) else v for k, v in fields.items()}
    )


def cut(start: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut each range from start[k] to start[k + 1] into parts of at most `length` items.

    Returns the first item of each part, and the place of each item if every part were full.
    """
    sizes = np.diff(start)
    padded_start = length * np.append(0, np.cumsum(-(-sizes // length)))
    places = np.arange(start[-1]) + np.repeat(padded_start[:-1] - start[:-1], sizes)
    return np.flatnonzero(places % length == 0), places


def replaced_table(
    shape: tuple[int, ...], places: np.ndarray, strings: np.ndarray, parities: np.ndarray
) -> np.ndarray:
    """Tabulate single excitations in the form of `Replaced` in kernels/device/mma.cuh.

    The flat `places` get the strings and their parities, and all others get NO_STRING.
    """
    require_memory(4 * np.prod(shape, dtype=float), "linking the strings", "use fewer strings")
    table = np.full(shape, NO_STRING, np.uint32)
    table.ravel()[places] = strings | parities << 31
    return table
