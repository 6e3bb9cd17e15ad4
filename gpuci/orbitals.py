"""Callers' choices of orbitals: coefficients, overlaps, and frozen and active sets."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .checks import as_integer, as_numbers, as_real, check_equal, real_if_possible
from .errors import InputError

Orbitals = int | Sequence[int] | np.ndarray

_ORTHONORMAL_TOLERANCE = 1e-6


def lowdin(overlap: Any, *, threshold: float = 1e-8) -> np.ndarray:
    """S^(−1/2): its columns are the orthonormal orbitals closest to those of overlap S.

    Args:
        overlap: The Hermitian overlap matrix S.
        threshold: The orbitals are refused as linearly dependent if, once each is normalised,
            their overlap has an eigenvalue no larger than this.
    """
    overlap, threshold = as_overlap(overlap), as_real(threshold, "threshold", minimum=0.0)
    lengths = np.sqrt(np.abs(overlap.diagonal()))
    lengths[lengths == 0] = 1
    values, vectors = np.linalg.eigh(overlap / np.outer(lengths, lengths))
    if values[0] < -1e-7:
        raise InputError(f"overlap is no overlap matrix: it has the eigenvalue {values[0]:.2g}")
    threshold = max(threshold, len(values) * float(np.finfo(float).eps))
    if values[0] <= threshold:
        weights = np.abs(vectors[:, 0])
        involved = [int(p) for p in np.argsort(-weights)[:6] if weights[p] > weights.max() / 4]
        raise InputError(
            f"the orbitals are linearly dependent: {np.count_nonzero(values <= threshold)} of the "
            f"overlap's eigenvalues are at most {threshold:.2g} (the lowest, {values[0]:.2g}, "
            f"involves orbitals {sorted(involved)}); remove one of those, or lower threshold"
        )
    values, vectors = np.linalg.eigh(overlap)
    return (vectors / np.sqrt(values)) @ vectors.conj().T


def as_overlap(overlap: Any) -> np.ndarray:
    overlap = as_numbers(overlap, "overlap")
    if overlap.ndim != 2 or not len(overlap) == overlap.shape[1] > 0:
        raise InputError(f"overlap must be a square matrix, not of shape {overlap.shape}")
    check_equal(overlap, overlap.conj().T, "overlap is not Hermitian: S[p,q] and S[q,p]*")
    return overlap


def as_coefficients(coefficients: Any, rows: int, spinors: bool) -> np.ndarray:
    """(1, rows, m), or (2, rows, m) if each spin has its own orbitals."""
    array = as_numbers(coefficients, "coefficients")
    sets = array[None] if array.ndim == 2 else array
    if array.shape[:-1] not in [(rows,), (2, rows)][: 2 - spinors] or not 0 < sets.shape[2] <= rows:
        raise InputError(
            f"coefficients has shape {array.shape}, but needs one column per new orbital: "
            f"({rows}, m) with m ≤ {rows}" + ("" if spinors else ", or one such array per spin")
        )
    return real_if_possible(sets)


def check_orthonormal(sets: np.ndarray, metric: np.ndarray, remedy: str) -> None:
    error = np.abs(sets.conj().swapaxes(1, 2) @ metric @ sets - np.eye(sets.shape[2])).max()
    if not error <= _ORTHONORMAL_TOLERANCE:
        raise InputError(
            f"the new orbitals are not orthonormal: their overlap differs from the identity by "
            f"{error:.2g}; {remedy}"
        )


def choose_orbitals(norb: int, frozen: Any, active: Any) -> tuple[np.ndarray, np.ndarray]:
    """The frozen and the active orbitals, each given as a count or a list."""
    core = _chosen(frozen, np.arange(norb), norb, "frozen")
    rest = np.setdiff1d(np.arange(norb), core)
    kept = rest if active is None else _chosen(active, rest, norb, "active")
    if (both := np.intersect1d(core, kept)).size:
        raise InputError(f"orbitals {both.tolist()} are both frozen and active")
    if not kept.size:
        raise InputError("no active orbital is left; freeze fewer, or make at least one active")
    return core, kept


def _chosen(value: Any, pool: np.ndarray, norb: int, name: str) -> np.ndarray:
    if isinstance(value, numbers.Integral):
        if as_integer(value, name) > len(pool):
            raise InputError(f"{name}={value} is more than the {len(pool)} orbitals available")
        return pool[: int(value)]
    if not np.iterable(value) or isinstance(value, str | bytes):
        raise InputError(f"{name} must be a count or a list of orbitals, not {value!r}")
    chosen: dict[int, None] = {}
    for entry in value:
        if (orbital := as_integer(entry, f"an orbital in {name}")) >= norb:
            raise InputError(f"{name} names orbital {orbital}; they are numbered 0 to {norb - 1}")
        if orbital in chosen:
            raise InputError(f"{name} names orbital {orbital} twice")
        chosen[orbital] = None
    return np.array(list(chosen), int)


def active_electrons(
    nelec: tuple[int, int], frozen: int, active: int, spinors: bool
) -> tuple[int, int]:
    left = nelec[0] - frozen, nelec[1] - (0 if spinors else frozen)
    if min(left) < 0:
        raise InputError(f"nelec={nelec} cannot fill {frozen} frozen orbitals; freeze fewer")
    if max(left) > active:
        raise InputError(
            f"{active} active orbitals cannot hold the remaining electrons {left}; "
            "freeze more orbitals, or make more active"
        )
    return left
