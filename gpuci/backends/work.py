"""How long the native backend would take on one core, which decides whether to start a GPU.

Each function returns seconds. The rates were measured with benchmarks/accept.py, and are good to
about a factor of three.
"""

import numpy as np

from ..determinants import Determinants, ProductSpace, excitation_count
from ..integrals import Tables

# For lists and for product spaces: the seconds per coupled pair of determinants in one H·v, and
# the cost of a solve in units of H·v. A list's solve stores its matrix, which makes products cheap.
_LIST_RATE, _LIST_PRODUCTS = 7e-9, 8
_STRING_RATE, _STRING_PRODUCTS = 5e-11, 35
_DETERMINANT_RATE = 2e-8  # Seconds for each determinant in one H·v, however sparse the matrix.
_SELECTION_RATE = 1.5e-5  # Seconds for each selected determinant.
_PERTURBATION_RATE = 1e-9  # Seconds for each determinant and each of its double excitations.
_SAMPLED_BRAS, _SAMPLED_KETS = 64, 1 << 14  # The sample that estimates the coupled pairs.
_NEGLIGIBLE_PAIRS = 1e7  # If at most this many pairs can be coupled, no sample is taken.


def multiplying(bra: Determinants, ket: Determinants, tables: Tables | None = None) -> float:
    """The time of one H·v or density matrix. The `tables` of a lattice couple fewer pairs."""
    rate = _STRING_RATE if _are_string_driven(bra, ket) else _LIST_RATE
    level = 2 if tables is None else tables.same_spin_level
    return rate * coupled_pairs(bra, ket, level) + _DETERMINANT_RATE * len(bra)


def solving(dets: Determinants, tables: Tables) -> float:
    """The time to find the ground state."""
    products = _STRING_PRODUCTS if _are_string_driven(dets) else _LIST_PRODUCTS
    return products * multiplying(dets, dets, tables)


def selecting(size: float) -> float:
    """The time of heat-bath CI up to this many determinants."""
    return _SELECTION_RATE * size


def perturbing(dets: Determinants, nroots: int) -> float:
    """The time of the second-order corrections of `nroots` states."""
    return _PERTURBATION_RATE * nroots * len(dets) * excitation_count(dets.norb, dets.nelec, 2)


def coupled_pairs(bra: Determinants, ket: Determinants, level: int) -> float:
    """About how many pairs differ in at most `level` electrons, from a seeded sample."""
    most = float(len(bra)) * min(len(ket), excitation_count(ket.norb, ket.nelec, level))
    if most < _NEGLIGIBLE_PAIRS:
        return most
    rng = np.random.default_rng(0)
    bras = bra[np.unique(rng.integers(len(bra), size=_SAMPLED_BRAS))]
    kets = ket[np.unique(rng.integers(len(ket), size=_SAMPLED_KETS))]
    found = 0
    for alpha, beta in zip(bras.alpha, bras.beta, strict=True):
        moved = np.bitwise_count(kets.alpha & ~alpha) + np.bitwise_count(kets.beta & ~beta)
        found += int(np.count_nonzero(moved.sum(axis=1) <= level))
    # A sample that finds nothing in a vast space does not show that there is nothing.
    return min(most, (found + 1) / (len(bras) * len(kets)) * len(bra) * len(ket))


def _are_string_driven(*spaces: Determinants) -> bool:
    return all(
        isinstance(dets, ProductSpace) and min(len(dets.alpha_strings), len(dets.beta_strings)) > 1
        for dets in spaces
    )
