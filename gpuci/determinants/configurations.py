"""Configurations: which orbitals are doubly and singly occupied, whatever the spins."""

import math

import numpy as np

from ..runtime import require_memory
from . import strings


def fci_size(norb: int, nelec: tuple[int, int]) -> int:
    """The number of determinants in the full-CI space."""
    return math.comb(norb, nelec[0]) * math.comb(norb, nelec[1])


def is_full(count: int, norb: int, nelec: tuple[int, int]) -> bool:
    """Whether `count` distinct determinants make up the full-CI space."""
    return count == fci_size(norb, nelec)


def spin_arrangements(alpha: np.ndarray, beta: np.ndarray, norb: int) -> tuple[np.ndarray, ...]:
    """The α and β strings of all determinants with these configurations and electron counts."""
    first = strings.unique_rows(np.hstack([alpha & beta, alpha ^ beta]))[0]
    alpha, beta = alpha[first], beta[first]
    closed, single = alpha & beta, alpha ^ beta
    shells, up = strings.electron_counts(single), strings.electron_counts(single & alpha)
    groups = {
        (int(shells[row]), int(up[row])): np.flatnonzero(shells == shells[row])
        for row in np.unique(shells, return_index=True)[1]
    }
    total = sum(len(rows) * math.comb(*counts) for counts, rows in groups.items())
    words = strings.word_count(norb)
    what = f"a spin-complete list of {total:,} determinants"
    require_memory(total * 160 * words, what, "use fewer determinants or fewer open shells")
    masks = strings.orbital_masks(norb)
    alphas, betas = [alpha[:0]], [beta[:0]]
    for (nopen, nup), rows in groups.items():
        orbitals = strings.occupied_orbitals(single[rows], norb, nopen)
        patterns = strings.subsets(strings.orbital_masks(max(nopen, 1))[:nopen], nup)
        open_alpha = np.zeros((len(rows), len(patterns), words), np.uint64)
        for shell in strings.occupied_orbitals(patterns, max(nopen, 1), nup).T:
            open_alpha |= masks[orbitals[:, shell]]
        alphas.append((closed[rows, None] | open_alpha).reshape(-1, words))
        betas.append((closed[rows, None] | single[rows, None] ^ open_alpha).reshape(-1, words))
    return np.concatenate(alphas), np.concatenate(betas)
