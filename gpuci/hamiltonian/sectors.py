"""The symmetry sectors of a space, found from the integrals' zeros and from spin flip."""

import math
from typing import TypeGuard

import numpy as np

from ..backends.protocol import Sector
from ..determinants import Determinants, ProductSpace
from ..determinants.strings import from_bits
from ..errors import InputError
from ..integrals.irreps import IRREP_BITS, irrep_readings
from .api import Hamiltonian
from .product import is_factored

UNSPLIT = 128  # Spaces this small are solved whole.
_MOST_LABELS = 32  # Further parities are left to the search within each sector.
_NEGLIGIBLE = 1e-4  # Of the tolerance: smaller integrals are noise, and break no symmetry.
_LARGEST_NEGLIGIBLE = 1e-9


def in_factors(dets: Determinants) -> TypeGuard[ProductSpace]:
    """Whether the sectors are blocks of a product space, and not lists."""
    return len(dets) > UNSPLIT and is_factored(dets)


def determinant_labels(dets: Determinants, parities: np.ndarray) -> np.ndarray:
    return _labels(dets.alpha ^ dets.beta, parities)


def find_sectors(
    hamiltonian: Hamiltonian,
    *,
    irrep: int | None = None,
    spin: float | None = None,
    needs_spin: bool = False,
    tol: float = math.inf,
) -> dict[Sector, int]:
    """Each sector that may hold a wanted state, and its size or a little more."""
    ints, dets = hamiltonian.integrals, hamiltonian.determinants
    parities, wanted = np.zeros(ints.norb, np.uint64), 0
    if irrep is not None:
        parities, wanted = _irrep_labels(hamiltonian, irrep)
    # S² over unrestricted orbitals need not keep the parities of H.
    needs_spin |= spin is not None
    if len(dets) > UNSPLIT and not (needs_spin and ints.kind == "unrestricted"):
        scale = min(1.0, np.abs(ints.tables.h1).max())
        noise = scale * min(_LARGEST_NEGLIGIBLE, _NEGLIGIBLE * tol)
        parities = _refined(parities, ints.tables.conserved_parities(noise), dets)
    flips = _spin_flips(hamiltonian, spin)
    return {
        Sector(parities, label, flip): (size + _largest_diagonal(dets)) // 2 if flip else size
        for label, size in _label_counts(dets, parities).items()
        if label % (1 << IRREP_BITS) == wanted
        for flip in flips
    }


def _largest_diagonal(dets: Determinants) -> int:
    """A bound on the determinants that spin flip maps to themselves."""
    assert isinstance(dets, ProductSpace)
    return len(dets.alpha_strings)


def _irrep_labels(hamiltonian: Hamiltonian, irrep: int) -> tuple[np.ndarray, int]:
    for labels, wanted in irrep_readings(hamiltonian.integrals, irrep):
        if wanted in _label_counts(hamiltonian.determinants, labels):
            return labels, wanted
    raise InputError(
        f"no determinant of the space has irrep={irrep}; the orbitals have the labels "
        f"{sorted(set(hamiltonian.integrals.orbsym or ()))}"
    )


def _refined(parities: np.ndarray, found: np.ndarray, dets: Determinants) -> np.ndarray:
    """`parities`, with those bits of `found` that tell more determinants apart."""
    if not isinstance(dets, ProductSpace):
        dets = _representatives(dets, parities, found)
    count, place = len(_label_counts(dets, parities)), IRREP_BITS
    for bit in _used_bits(found):
        finer = parities | (found >> bit & np.uint64(1)) << np.uint64(place)
        labels = len(_label_counts(dets, finer))
        if labels > _MOST_LABELS:
            break
        if labels > count:
            parities, count, place = finer, labels, place + 1
    return parities


def _representatives(dets: Determinants, *parities: np.ndarray) -> Determinants:
    """One determinant for a list that lies in one sector, as selected lists do; else the list."""
    open_shells = dets.alpha ^ dets.beta
    for labels in parities:
        for bit in _used_bits(labels):
            odd = _odd_counts(open_shells, labels, bit)
            if odd.any() and not odd.all():
                return dets
    return dets[:1]


def _spin_flips(hamiltonian: Hamiltonian, spin: float | None) -> tuple[int, ...]:
    dets = hamiltonian.determinants
    if not in_factors(dets) or hamiltonian.integrals.kind != "restricted":
        return (0,)
    if not np.array_equal(dets.alpha_strings, dets.beta_strings):
        return (0,)
    return (1, -1) if spin is None else ((-1) ** round(spin),)


def _label_counts(dets: Determinants, parities: np.ndarray) -> dict[int, int]:
    if not parities.any():
        return {0: len(dets)}
    if not isinstance(dets, ProductSpace):
        labels, counts = np.unique(determinant_labels(dets, parities), return_counts=True)
        return dict(zip(labels.tolist(), counts.tolist(), strict=True))
    (up, rows), (down, columns) = (
        np.unique(_labels(strings, parities), return_counts=True)
        for strings in (dets.alpha_strings, dets.beta_strings)
    )
    labels, sizes = up[:, None] ^ down, np.outer(rows, columns)
    return {int(label): int(sizes[labels == label].sum()) for label in np.unique(labels)}


def _labels(strings: np.ndarray, parities: np.ndarray) -> np.ndarray:
    labels = np.zeros(len(strings), np.uint64)
    for bit in _used_bits(parities):
        labels |= _odd_counts(strings, parities, bit).astype(np.uint64) << bit
    return labels


def _odd_counts(strings: np.ndarray, parities: np.ndarray, bit: np.uint64) -> np.ndarray:
    """1 where a string has an odd number of electrons in the orbitals whose label has this bit."""
    odd = from_bits((parities >> bit & np.uint64(1)).astype(bool)[None])
    return np.bitwise_xor.reduce(np.bitwise_count(strings & odd), axis=1) & 1


def _used_bits(parities: np.ndarray) -> list[np.uint64]:
    used = int(np.bitwise_or.reduce(parities))
    return [np.uint64(bit) for bit in range(used.bit_length()) if used >> bit & 1]
