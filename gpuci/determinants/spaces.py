"""Builders of the usual determinant spaces: full CI, products of strings and truncated CI."""

import math
from typing import Any

import numpy as np

from ..runtime import require_memory
from ..runtime.checks import as_electrons, as_instance, as_integer
from . import strings
from .sets import Determinants, ProductSpace, trusted_list


def fci_space(norb: int, nelec: tuple[int, int]) -> ProductSpace:
    """Make the full-CI space: all determinants with the given electrons and orbitals.

    The strings ascend and β runs fastest, so a vector reshapes to PySCF's `ci` array.

    Parameters
    ----------
    norb
        The number of orbitals.
    nelec
        The numbers of α and of β electrons, as a pair.

    Returns
    -------
    ProductSpace
        The space, which stores only its α and β strings.

    Raises
    ------
    InputError
        If `nelec` is not a pair, or the electrons do not fit in the orbitals.
    TooLargeError
        If the strings would not fit in memory.

    Examples
    --------
    >>> from gpuci import fci_space
    >>> fci_space(4, (2, 2))
    <ProductSpace: 36 in 4 orbitals, nelec=(2, 2)>
    """
    norb = strings.as_orbital_count(norb)
    masks = strings.orbital_masks(norb)
    alpha, beta = (strings.subsets(masks, count) for count in as_electrons(nelec, norb))
    return ProductSpace(alpha, beta, norb, unique=False)


def product_space(
    alpha_strings: Any, beta_strings: Any, norb: int, *, unique: bool = False
) -> ProductSpace:
    """Pair every given α string with every given β string.

    Parameters
    ----------
    alpha_strings, beta_strings
        Occupation strings, as Python ints or as an integer array of shape (count,) or
        (count, words). Bit p is orbital p.
    norb
        The number of orbitals.
    unique
        If True, keep the first of repeated strings. By default they are refused.

    Returns
    -------
    ProductSpace
        The space, with the strings in the given orders and β running fastest.

    Raises
    ------
    InputError
        If a string is not an integer, has a bit above the last orbital or is repeated, or the
        strings of one spin differ in their electron counts.

    Examples
    --------
    >>> from gpuci import product_space
    >>> product_space([0b011, 0b101], [0b001, 0b100], norb=3).to_bitstrings()
    (['011', '011', '101', '101'], ['001', '100', '001', '100'])
    """
    return ProductSpace(alpha_strings, beta_strings, norb, unique=unique)


def excitation_space(references: Determinants, level: int = 2) -> Determinants:
    """Make the space of truncated CI: all excitations of the references up to a given level.

    Parameters
    ----------
    references
        One or more reference determinants.
    level
        The most electrons that are excited. The default, 2, gives CISD or MRCISD.

    Returns
    -------
    Determinants
        The references, followed by the excitations of each in order of rising level.

    Raises
    ------
    InputError
        If `references` is not `Determinants`, or `level` is negative.
    TooLargeError
        If the space would not fit in memory.

    Examples
    --------
    >>> from gpuci import Determinants, excitation_space
    >>> reference = Determinants([0b0011], [0b0011], norb=4)
    >>> len(excitation_space(reference, 1)), len(excitation_space(reference))
    (9, 27)
    """
    references = as_instance(references, Determinants, "references")
    level = as_integer(level, "level")
    norb, nelec = references.norb, references.nelec
    count, pairs = excitation_count(norb, nelec, level), _level_pairs(norb, nelec, level)
    bytes_each = 80 * strings.word_count(norb)
    # References overlap heavily, so repeats are removed batch by batch.
    batch = max(1, (1 << 22) // count)
    space = references
    for start in range(0, len(references), batch):
        chosen = references[start : start + batch]
        total = len(space) + count * len(chosen)
        what = f"a space of {total:,} determinants"
        require_memory(total * bytes_each, what, "lower the excitation level")
        blocks = [(space.alpha, space.beta)]
        for alpha, beta in zip(chosen.alpha, chosen.beta, strict=True):
            ups = {k: _excited_strings(alpha, norb, k) for k in {a for a, _ in pairs}}
            downs = {k: _excited_strings(beta, norb, k) for k in {b for _, b in pairs}}
            blocks += [strings.all_pairs(ups[a], downs[b]) for a, b in pairs]
        alpha, beta = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        if len(references) == 1:
            return trusted_list(alpha, beta, norb, nelec)
        space = Determinants(alpha, beta, norb, unique=True)
    return space


def excitation_count(norb: int, nelec: tuple[int, int], level: int) -> int:
    """The size of `excitation_space` from one reference."""
    up, down = (
        [math.comb(n, k) * math.comb(norb - n, k) for k in range(min(n, level) + 1)] for n in nelec
    )
    return 1 + sum(up[a] * down[b] for a, b in _level_pairs(norb, nelec, level))


def _level_pairs(norb: int, nelec: tuple[int, int], level: int) -> list[tuple[int, int]]:
    """The possible excitation levels (α, β) of excited determinants, in order of their sum."""
    up, down = (min(count, norb - count, level) for count in nelec)
    pairs = [(a, b) for b in range(down + 1) for a in range(up + 1) if 0 < a + b <= level]
    return sorted(pairs, key=sum)


def _excited_strings(string: np.ndarray, norb: int, level: int) -> np.ndarray:
    """All strings that differ from `string` by the excitation of exactly `level` electrons."""
    masks = strings.orbital_masks(norb)
    occupied = strings.to_bits(string[None], norb)[0]
    holes = strings.subsets(masks[occupied], level)
    particles = strings.subsets(masks[~occupied], level)
    return (string ^ holes[:, None] ^ particles[None]).reshape(-1, len(string))
