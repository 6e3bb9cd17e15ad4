"""Wave functions as the screening kernels take them."""

from typing import Any

import numpy as np

from ..backends.protocol import Sources
from ..checks import as_numbers
from ..determinants import Determinants, trusted_list
from ..errors import InputError, TooLargeError
from ..memory import available_memory, format_bytes, require_under_cap

_BYTES_PER_DETERMINANT = 160  # Its copies, amplitude and index, for strings of one word.
_LEAST_WORKSPACE = 1 << 19


def as_wavefunction(value: Any, name: str) -> tuple[Determinants, np.ndarray]:
    """The determinants of a result or a wave function, and its vectors with unit norm."""
    dets = getattr(value, "determinants", None)
    if not isinstance(dets, Determinants) or getattr(value, "vectors", None) is None:
        raise InputError(
            f"{name} must have .determinants and .vectors, like the result of select, solve or "
            f"read_wavefunction; {type(value).__name__} has not"
        )
    vectors = np.atleast_2d(as_numbers(value.vectors, f"{name}.vectors"))
    if vectors.ndim != 2 or vectors.shape[1] != len(dets) or not vectors.size:
        raise InputError(
            f"{name}.vectors must have shape (nroots, {len(dets)}), not {vectors.shape}"
        )
    norms = np.linalg.norm(vectors, axis=1)
    if not norms.all():
        raise InputError(f"{name}.vectors[{norms.argmin()}] is zero")
    return dets, vectors / norms[:, None]


def take(dets: Determinants, rows: np.ndarray) -> Determinants:
    """`dets[rows]` without the search for repeats."""
    return trusted_list(dets.alpha[rows], dets.beta[rows], dets.norb, dets.nelec)


def joined(*lists: Determinants) -> Determinants:
    """Lists with no determinant in common, one after another."""
    if len(lists) == 1:
        return lists[0]
    alpha, beta = np.vstack([x.alpha for x in lists]), np.vstack([x.beta for x in lists])
    return trusted_list(alpha, beta, lists[0].norb, lists[0].nelec)


def screened(dets: Determinants, amplitudes: np.ndarray, epsilon: float) -> Sources:
    """The sources of the terms |⟨a|H|i⟩·amplitudes[i]| > epsilon."""
    sizes = np.abs(amplitudes)
    if not sizes.all():
        rows = np.flatnonzero(sizes)
        dets, amplitudes, sizes = take(dets, rows), amplitudes[rows], sizes[rows]
    with np.errstate(over="ignore"):
        return Sources(dets, np.ascontiguousarray(amplitudes), epsilon / sizes)


def workspace(dets: Determinants, max_memory: float | None, work: str) -> int:
    """The bytes that are left for terms once `dets` are indexed."""
    fixed = len(dets) * _BYTES_PER_DETERMINANT * (1 if dets.norb <= 64 else 3)
    what, least = f"{work} from {len(dets):,} determinants", fixed + _LEAST_WORKSPACE
    require_under_cap(least, what, "use a smaller space", likely=2 * least)
    available = available_memory()
    budget = int(min(available, max(available / 2, least) if max_memory is None else max_memory))
    if budget < least:
        raise TooLargeError(
            f"{what} needs {format_bytes(least)} of memory, but may use {format_bytes(budget)}; "
            "raise max_memory or use a smaller space"
        )
    return budget - fixed
