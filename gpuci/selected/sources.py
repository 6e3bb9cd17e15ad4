"""Wave functions as the screening kernels take them."""

import math
from typing import Any

import numpy as np

from ..backends.heat_bath import Sources
from ..determinants import Determinants, trusted_list
from ..determinants.strings import electron_counts
from ..errors import InputError
from ..runtime.checks import as_numbers
from ..solver.result import SplitResult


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
