"""The usual determinant spaces."""

import math
from typing import Any

import numpy as np

from ..runtime.checks import as_electrons, as_instance, as_integer
from ..runtime.memory import require_memory
from . import strings
from .sets import Determinants, ProductSpace, trusted_list


def fci_space(norb: int, nelec: tuple[int, int]) -> ProductSpace:
    """All determinants of `nelec` = (nα, nβ) electrons in `norb` orbitals.

    Strings ascend and β runs fastest, so a vector reshapes to PySCF's `ci` array.
    """
    norb = strings.as_orbital_count(norb)
    masks = strings.orbital_masks(norb)
    alpha, beta = (strings.subsets(masks, count) for count in as_electrons(nelec, norb))
    return ProductSpace(alpha, beta, norb, unique=False)


def product_space(
    alpha_strings: Any, beta_strings: Any, norb: int, *, unique: bool = False
) -> ProductSpace:
    """Every α string with every β string, in the given orders with β fastest.

    With `unique`, the first of repeated strings is kept instead of refusing them.
    """
    return ProductSpace(alpha_strings, beta_strings, norb, unique=unique)


def excitation_space(references: Determinants, level: int = 2) -> Determinants:
    """All determinants within `level` replacements of any reference (2 gives CISD or MRCISD).

    The references come first, then each reference's excitations by rising level.
    """
    references = as_instance(references, Determinants, "references")
    level = as_integer(level, "level")
    norb, nelec = references.norb, references.nelec
    count = excitation_count(norb, nelec, level)
    bytes_each = 80 * strings.word_count(norb)
    # References overlap heavily, so repeats are removed batch by batch.
    batch = max(1, (1 << 22) // count)
    space = references
    for start in range(0, len(references), batch):
        chosen = references[start : start + batch]
        total = len(space) + count * len(chosen)
        require_memory(
            total * bytes_each, f"a space of {total:,} determinants", "lower the excitation level"
        )
        blocks = [(space.alpha, space.beta)]
        for alpha, beta in zip(chosen.alpha, chosen.beta, strict=True):
            blocks += _excited_blocks(alpha, beta, norb, _level_pairs(norb, nelec, level))
        alpha, beta = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        if len(references) == 1:
            return trusted_list(alpha, beta, norb, nelec)
        space = Determinants(alpha, beta, norb, unique=True)
    return space


def excitation_count(norb: int, nelec: tuple[int, int], level: int) -> int:
    """The size of `excitation_space` from one reference."""
    return 1 + sum(
        math.prod(
            math.comb(n, k) * math.comb(norb - n, k) for n, k in zip(nelec, pair, strict=True)
        )
        for pair in _level_pairs(norb, nelec, level)
    )


def _level_pairs(norb: int, nelec: tuple[int, int], level: int) -> list[tuple[int, int]]:
    """The possible (α level, β level) of excited determinants, by rising sum."""
    up, down = (min(count, norb - count, level) for count in nelec)
    pairs = [(a, b) for b in range(down + 1) for a in range(up + 1) if 0 < a + b <= level]
    return sorted(pairs, key=sum)


def _excited_blocks(
    alpha: np.ndarray, beta: np.ndarray, norb: int, level_pairs: list[tuple[int, int]]
) -> list[tuple[np.ndarray, np.ndarray]]:
    ups = {k: _excited_strings(alpha, norb, k) for k in {a for a, _ in level_pairs}}
    downs = {k: _excited_strings(beta, norb, k) for k in {b for _, b in level_pairs}}
    return [
        (np.repeat(ups[a], len(downs[b]), axis=0), np.tile(downs[b], (len(ups[a]), 1)))
        for a, b in level_pairs
    ]


def _excited_strings(string: np.ndarray, norb: int, level: int) -> np.ndarray:
    masks = strings.orbital_masks(norb)
    occupied = strings.to_bits(string[None], norb)[0]
    holes = strings.subsets(masks[occupied], level)
    particles = strings.subsets(masks[~occupied], level)
    return (string ^ holes[:, None] ^ particles[None]).reshape(-1, len(string))
