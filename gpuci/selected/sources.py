"""Wave functions as the screening kernels take them."""

import math
from typing import Any

import numpy as np

from ..backends.protocol import Sources
from ..checks import as_numbers
from ..determinants import Determinants, trusted_list
from ..errors import InputError, TooLargeError
from ..memory import available_memory, format_bytes, require_memory
from ..solver.result import SplitResult
from ..strings import electron_counts

# Never used up: one determinant has fewer terms than there are integrals.
ONE_SOURCE_WORKSPACE = 1 << 32
_LEAST_WORKSPACE = 1 << 19
_SURE_WORKSPACE = 16 << 20  # It fits in the reserve that every limit keeps.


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
        hint = f"; call {name}.gather() first" if isinstance(value, SplitResult) else ""
        raise InputError(
            f"{name}.vectors must have shape (nroots, {len(dets)}), not {vectors.shape}{hint}"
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


def partner_counts(dets: Determinants) -> np.ndarray:
    """How many determinants have the configuration of each."""
    excess, shells = dets.nelec[0] - dets.nelec[1], electron_counts(dets.alpha ^ dets.beta).tolist()
    return np.array([math.comb(count, (count + excess) // 2) for count in shells], float)


def screening_bytes(norb: int) -> int:
    """For each determinant that is screened from: its copies, amplitude and index."""
    return 96 if norb <= 64 else 288


def workspace(dets: Determinants, max_memory: float | None, work: str, *, share: float) -> int:
    """The bytes for terms once `dets` are indexed: by default, that share of what is left."""
    fixed = len(dets) * screening_bytes(dets.norb)
    what = f"{work} from {len(dets):,} determinants"
    if max_memory is not None and max_memory < fixed + _LEAST_WORKSPACE:
        raise TooLargeError(
            f"{what} needs {format_bytes(fixed + _LEAST_WORKSPACE)} of memory, but may use "
            f"{format_bytes(max_memory)}; raise max_memory or use a smaller space"
        )
    require_memory(fixed + _SURE_WORKSPACE, what, "use a smaller space")
    left = available_memory() - fixed
    if max_memory is None:
        return int(max(share * left, _SURE_WORKSPACE))
    return int(min(max(left, _SURE_WORKSPACE), max_memory - fixed))
