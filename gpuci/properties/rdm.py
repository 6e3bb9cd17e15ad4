"""One- and two-particle density matrices, in PySCF's conventions."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backends import select_backend, work
from ..backends.protocol import Density
from ..determinants import Determinants
from ..determinants.vectors import CIVector, as_bra_and_ket
from ..errors import InputError, TooLargeError
from ..runtime.checks import as_flag, as_one_particle, check_equal
from ..runtime.memory import require_memory

MAX_ORBITALS = 255  # A kernel addresses the two-particle density with 32 bits.
_ADJOINT_AXES = (0, 2, 1), (0, 2, 1), (1, 0, 3, 2)  # Of `one`, `same` and `mixed` of a Density.


def rdm1(
    dets: Determinants,
    vector: Any,
    *,
    bra: Any = None,
    bra_dets: Determinants | None = None,
    by_spin: bool = False,
    backend: str = "auto",
) -> np.ndarray:
    """dm1[p,q] = ⟨q†p⟩ alone, which costs far less than `rdm12`. The arguments are the same."""
    by_spin = as_flag(by_spin, "by_spin")
    left, right = as_bra_and_ket(dets, vector, bra, bra_dets)
    return _one_particle(density(left, right, 1, backend), by_spin)


def rdm12(
    dets: Determinants,
    vector: Any,
    *,
    bra: Any = None,
    bra_dets: Determinants | None = None,
    by_spin: bool = False,
    backend: str = "auto",
) -> tuple[np.ndarray, np.ndarray]:
    """dm1[p,q] = ⟨q†p⟩ and dm2[p,q,r,s] = ⟨p†r†sq⟩, summed over spin. Nothing is normalised.

    The energy is core + Σ h1[p,q] dm1[q,p] + ½ Σ (pq|rs) dm2[p,q,r,s].

    Parameters
    ----------
    dets
        The determinants of `vector`.
    vector
        The ket: (N,), or (α strings, β strings) in a product space.
    bra
        Another vector, for the transition densities ⟨bra|…|vector⟩.
    bra_dets
        The determinants of `bra`, if they are not `dets`.
    by_spin
        Give dm1 a first axis (α, β), and dm2 one (αα, αβ, ββ). The βα block of any
        of them is `dm2[1].transpose(2, 3, 0, 1)`.
    backend
        "auto", "cuda", "native" or "numpy".
    """
    by_spin = as_flag(by_spin, "by_spin")
    left, right = as_bra_and_ket(dets, vector, bra, bra_dets)
    result = density(left, right, 2, backend)
    return _one_particle(result, by_spin), _two_particle(result, by_spin)


def natural_orbitals(dm1: Any) -> tuple[np.ndarray, np.ndarray]:
    """(occupations, orbitals) of a one-particle density matrix, by falling occupation.

    The orbitals are columns, as `Integrals.transform` takes them, each with its largest entry
    positive. A matrix by spin, (2, norb, norb), gives both results a first axis (α, β).
    """
    dm1 = as_one_particle(dm1, "dm1")
    check_equal(
        dm1,
        dm1.conj().swapaxes(-1, -2),
        "dm1 is not Hermitian: dm1[p,q] and dm1[q,p]*",
        "; for a transition density, take its singular value decomposition",
    )
    occupations, orbitals = np.linalg.eigh(dm1)
    largest = np.take_along_axis(orbitals, np.abs(orbitals).argmax(-2)[..., None, :], -2)
    return occupations[..., ::-1].copy(), (orbitals / np.sign(largest))[..., ::-1].copy()


def density(bra: CIVector, ket: CIVector, particles: int, backend: str) -> Density:
    """The density of any two states, from the backend's densities of their real parts."""
    engine = select_backend(
        backend, lambda: work.multiplying(bra.dets, ket.dets) / 4 ** (2 - particles)
    )
    norb, dtype = ket.dets.norb, np.result_type(bra.vector, ket.vector)
    if particles == 2 and norb > MAX_ORBITALS:
        raise TooLargeError(
            f"{norb} orbitals pass the limit of {MAX_ORBITALS} for a two-particle density matrix; "
            "use rdm1 or expectation"
        )
    require_memory(
        (5 if particles == 2 else 10) * norb ** (2 * particles) * dtype.itemsize,
        f"the {particles}-particle density matrix of {norb} orbitals",
        "choose a smaller active space",
    )
    couples, width = (math.comb(norb, 2), norb) if particles == 2 else (0, 0)
    shapes = (2, norb, norb), (2, couples, couples), (width,) * 4
    total = None
    for factor, left, right in _real_terms(bra, ket):
        term = engine.density(left, right, particles)
        if factor == 1 and total is None and dtype.kind != "c":
            return term
        total = total or [np.zeros(shape, dtype) for shape in shapes]
        parts = term.one, term.same, term.mixed
        for target, part, axes in zip(total, parts, _ADJOINT_AXES, strict=True):
            if bra is ket and left is not right:
                part = part - part.transpose(axes)
            target += factor * part
    return Density(*(total or [np.zeros(shape, dtype) for shape in shapes]))


def _real_terms(bra: CIVector, ket: CIVector) -> Iterator[tuple[complex, CIVector, CIVector]]:
    """The non-zero terms of ⟨bra|…|ket⟩. Of one state's two cross terms, only the first."""
    if bra.dets.nelec != ket.dets.nelec:
        return
    rights = _real_parts(ket)
    for i, (left_factor, left) in enumerate(rights if bra is ket else _real_parts(bra)):
        for right_factor, right in rights[i if bra is ket else 0 :]:
            factor = left_factor.conjugate() * right_factor
            if not np.isfinite(factor):
                raise InputError("the vectors are so large that their density overflows")
            yield factor, left, right


def _real_parts(state: CIVector) -> list[tuple[complex, CIVector]]:
    """Terms factor × real state, none of them zero, and none so scaled that squares overflow."""
    vector, parts = state.vector, []
    sides = [(1, vector.real), (1j, vector.imag)] if np.iscomplexobj(vector) else [(1, vector)]
    for factor, part in sides:
        real = CIVector(state.dets, np.ascontiguousarray(part))
        if 1e-50 < real.norm < 1e50:
            parts.append((factor, real))
        elif largest := float(np.abs(part).max(initial=0)):
            parts.append((factor * largest, CIVector(state.dets, part / largest)))
    return parts


def _one_particle(result: Density, by_spin: bool) -> np.ndarray:
    dm1 = result.one.swapaxes(1, 2)
    return np.ascontiguousarray(dm1 if by_spin else dm1[0] + dm1[1])


def _two_particle(result: Density, by_spin: bool) -> np.ndarray:
    mixed = result.mixed
    if by_spin:
        dm2 = np.zeros((3, *mixed.shape), mixed.dtype)
        dm2[1] = mixed
        _add_antisymmetric(dm2[0], result.same[0])
        _add_antisymmetric(dm2[2], result.same[1])
    else:
        dm2 = np.add(mixed, mixed.transpose(2, 3, 0, 1), order="C")
        _add_antisymmetric(dm2, result.same[0] + result.same[1])
    return dm2


def _add_antisymmetric(dm2: np.ndarray, same: np.ndarray) -> None:
    """Add ⟨p†r†sq⟩ of one spin in every order, given it for p < r and q < s."""
    if not same.size:
        return
    first, second = np.indices(dm2.shape[:2])
    high, sign = np.maximum(first, second), np.sign(second - first)
    couple = (high * (high - 1) // 2 + np.minimum(first, second)) * (sign != 0)
    for p, block in enumerate(dm2):
        rows = same[couple[p]] * sign[p, :, None]
        block += (rows.take(couple, axis=1) * sign).swapaxes(0, 1)
