"""Builders of the usual determinant spaces: full CI, products of strings and truncated CI."""

import math
from copy import copy
from functools import lru_cache
from typing import Any

import numpy as np

from ..runtime import require_memory
from ..runtime.checks import as_electrons, as_instance, as_integer
from . import strings
from .sets import Determinants, ProductSpace, trusted_list

_MOST_REMEMBERED = 1000  # Embedding loops ask for the same small spaces again and again.
_BATCH = 1 << 20  # At least so many excitations are listed before their repeats are removed.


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
    up, down = as_electrons(nelec, norb)
    is_small = math.comb(norb, up) * math.comb(norb, down) <= _MOST_REMEMBERED
    # A copy shares the strings, but not the tables that are later derived from the space.
    return copy(_remembered_space(norb, up, down)) if is_small else _full_space(norb, up, down)


def _full_space(norb: int, *nelec: int) -> ProductSpace:
    masks = strings.orbital_masks(norb)
    alpha, beta = (strings.subsets(masks, count) for count in nelec)
    return ProductSpace(alpha, beta, norb, unique=False)


_remembered_space = lru_cache(maxsize=16)(_full_space)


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
    rows, done = np.hstack([references.alpha, references.beta]), 0
    while done < len(references):
        # References overlap heavily, so repeats are removed batch by batch. A batch is as large as
        # the space so far, which keeps the time in proportion to the excitations.
        chosen = references[done : done + max(1, max(_BATCH, len(rows)) // count)]
        total, done = len(rows) + count * len(chosen), done + len(chosen)
        what = f"a space of {total:,} determinants"
        require_memory(total * bytes_each, what, "lower the excitation level")
        rows = _with_excitations(rows, chosen, pairs, count - 1)
        if len(references) > 1:
            rows = rows[strings.first_occurrences(rows)]
    alpha, beta = np.hsplit(rows, 2)
    return trusted_list(alpha, beta, norb, nelec)


def _with_excitations(
    rows: np.ndarray, references: Determinants, pairs: list[tuple[int, int]], count: int
) -> np.ndarray:
    """Append to rows of α and β words the `count` excitations of each reference."""
    size, words, start = len(references), references.alpha.shape[1], 0
    longer = np.empty((len(rows) + size * count, 2 * words), np.uint64)
    longer[: len(rows)] = rows
    new = longer[len(rows) :].reshape(size, count, 2 * words)
    ups = {k: _excited_strings(references.alpha, references.norb, k) for k in {a for a, _ in pairs}}
    downs = {
        k: _excited_strings(references.beta, references.norb, k) for k in {b for _, b in pairs}
    }
    for up, down in ((ups[a], downs[b]) for a, b in pairs):
        shape = size, up.shape[1], down.shape[1], 2 * words
        block = new[:, start : start + shape[1] * shape[2]].reshape(shape)
        block[..., :words], block[..., words:] = up[:, :, None], down[:, None]
        start += shape[1] * shape[2]
    return longer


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


def _excited_strings(rows: np.ndarray, norb: int, level: int) -> np.ndarray:
    """For each string, all that differ from it by the excitation of exactly `level` electrons."""
    masks, occupied, (size, words) = (
        strings.orbital_masks(norb),
        strings.to_bits(rows, norb),
        rows.shape,
    )

    def unions(chosen: np.ndarray) -> np.ndarray:
        # The strings stand side by side, as if they were the words of one long string.
        orbitals = np.nonzero(chosen)[1].reshape(size, -1).T
        found = strings.subsets(masks[orbitals].reshape(len(orbitals), size * words), level)
        return found.reshape(-1, size, words).transpose(1, 0, 2)

    moved = unions(occupied)[:, :, None] ^ unions(~occupied)[:, None]
    return rows[:, None] ^ moved.reshape(size, -1, words)
