"""How a space divides: into α and β strings, and into symmetry sectors.

A sector is labelled by the parities that the integrals conserve, which are found from their zeros
and need no point group, and by its sign under spin flip.
"""

import math

import numpy as np

from ..backends import Sector
from ..determinants import Determinants, ProductSpace, from_bits
from ..errors import InputError, Message
from ..integrals import IRREP_BITS, Integrals, irrep_readings

# The first three constants fix the layout of vectors in checkpoints, so they must not change.
_UNSPLIT = 128  # A space of at most this many determinants is solved as one sector.
_FEW_STRINGS = 64  # With at most this many strings of one spin, a list takes less memory
_LARGE_MATRIX = 1 << 24  # if the matrix of the other spin's strings has more entries than this.
_MOST_LABELS = 32  # A space gets at most this many parity labels; the search covers the rest.
_NEGLIGIBLE = 1e-4  # Integrals below this fraction of the tolerance break no symmetry,
_LARGEST_NEGLIGIBLE = 1e-9  # provided that they are also below this, in hartree.


def is_string_driven(dets: Determinants) -> bool:
    """Whether the string-driven product suits these determinants better than a list does.

    It stores the matrix of each spin, which is most of H if the other spin has few strings.
    """
    if not isinstance(dets, ProductSpace):
        return False
    few, entries = string_matrix_size(dets)
    return few > _FEW_STRINGS or (few > 1 and entries <= _LARGE_MATRIX)


def string_matrix_size(space: ProductSpace) -> tuple[int, int]:
    """Return the lesser number of strings, and the most entries in the matrix of the other spin."""
    sizes = len(space.alpha_strings), len(space.beta_strings)
    (few, _), (many, electrons) = sorted(zip(sizes, space.nelec, strict=True))
    if many < _FEW_STRINGS:
        return few, many * many
    reached = sum(math.comb(electrons, k) * math.comb(space.norb - electrons, k) for k in range(3))
    return few, many * min(many, reached)


def has_product_blocks(dets: Determinants) -> bool:
    """Whether the solver's sectors are blocks of a product space, and not lists."""
    return len(dets) > _UNSPLIT and is_string_driven(dets)


def determinant_labels(dets: Determinants, parities: np.ndarray) -> np.ndarray:
    """Return the XOR of the orbitals' `parities` over the electrons of each determinant."""
    return _labels(dets.alpha ^ dets.beta, parities)


def find_sectors(
    ints: Integrals,
    dets: Determinants,
    *,
    irrep: int | None = None,
    spin: float | None = None,
    needs_spin: bool = False,
    tol: float = math.inf,
) -> dict[Sector, int]:
    """Return each sector that may hold a wanted state, with its size or a little more."""
    parities, wanted = np.zeros(ints.norb, np.uint64), 0
    if irrep is not None:
        parities, wanted = _irrep_labels(ints, dets, irrep)
    # S² over unrestricted orbitals need not keep the parities of H.
    needs_spin |= spin is not None
    if len(dets) > _UNSPLIT and not (needs_spin and ints.kind == "unrestricted"):
        scale = min(1.0, np.abs(ints.tables.h1).max())
        noise = scale * min(_LARGEST_NEGLIGIBLE, _NEGLIGIBLE * tol)
        parities = _refined(parities, ints.tables.conserved_parities(noise), dets)
    flips, unpaired = [0], 0
    if isinstance(dets, ProductSpace) and _has_spin_flip(ints, dets):
        flips = [1, -1] if spin is None else [(-1) ** round(spin)]
        unpaired = len(dets.alpha_strings)  # Spin flip maps at most this many to themselves.
    return {
        Sector(parities, label, flip): (size + unpaired) // 2 if flip else size
        for label, size in _label_counts(dets, parities).items()
        if label % (1 << IRREP_BITS) == wanted
        for flip in flips
    }


def _has_spin_flip(ints: Integrals, space: ProductSpace) -> bool:
    is_possible = ints.kind == "restricted" and has_product_blocks(space)
    return is_possible and np.array_equal(space.alpha_strings, space.beta_strings)


def _irrep_labels(ints: Integrals, dets: Determinants, irrep: int) -> tuple[np.ndarray, int]:
    for labels, wanted in irrep_readings(ints, irrep):
        if wanted in _label_counts(dets, labels):
            return labels, wanted
    template = "no determinant of the space has {irrep}; the orbitals have the labels {}"
    raise InputError(Message(template, sorted(set(ints.orbsym or ())), irrep=irrep))


def _refined(parities: np.ndarray, found: np.ndarray, dets: Determinants) -> np.ndarray:
    """Return `parities`, with those bits of `found` that tell more determinants apart."""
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
    """Return one determinant if the list lies in one sector, as selected lists do; else all."""
    open_shells = dets.alpha ^ dets.beta
    for labels in parities:
        for bit in _used_bits(labels):
            odd = _odd_counts(open_shells, labels, bit)
            if odd.any() and not odd.all():
                return dets
    return dets[:1]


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
    """Return each string's parity of electrons in the orbitals whose label has this bit."""
    odd = from_bits((parities >> bit & np.uint64(1)).astype(bool)[None])
    return np.bitwise_xor.reduce(np.bitwise_count(strings & odd), axis=1) & 1


def _used_bits(parities: np.ndarray) -> list[np.uint64]:
    used = int(np.bitwise_or.reduce(parities))
    return [np.uint64(bit) for bit in range(used.bit_length()) if used >> bit & 1]
