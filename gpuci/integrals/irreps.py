"""What a caller's irrep label means, in the numbering of the integrals' own `orbsym`."""

import warnings
from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from .integrals import Integrals
from .tables import Tables, pair_orbitals

IRREP_BITS = 3
_BROKEN = 1e-6  # Integrals that the labels forbid may be this large before the labels are wrong.


def irrep_readings(ints: Integrals, irrep: int) -> Iterator[tuple[np.ndarray, int]]:
    """(orbital labels, wanted label) that multiply by XOR, for each numbering that fits.

    Molpro numbers the irreps of D2h and its subgroups from 1, and PySCF from 0. The likelier
    numbering comes first.
    """
    if ints.orbsym is None:
        raise InputError("irrep needs the orbitals' labels: ORBSYM in the file, or orbsym=")
    labels = np.array(ints.orbsym)
    low, high = min(labels.min(), irrep), max(labels.max(), irrep)
    if labels.min() < 0 or labels.max() > 8 or (labels.min() == 0 and labels.max() == 8):
        raise InputError(
            f"irrep cannot be used with orbsym labels from {labels.min()} to {labels.max()}: they "
            "belong to a linear molecule or an atom, where Σ and Δ (or S and D) states would not "
            "be told apart. Label the orbitals in D2h or a subgroup (for PySCF: orbsym % 10)"
        )
    if low < 0 or high > 8 or high - low == 8:
        raise InputError(
            f"irrep={irrep} is not an irrep of D2h or a subgroup in the numbering of orbsym "
            "(1 to 8 as in Molpro, or 0 to 7 as in PySCF)"
        )
    fitting = [
        first
        for first in ((0,) if ints._irreps_from_zero else (1, 0))
        if first <= labels.min() <= labels.max() < first + 8
        and _largest_forbidden(ints.tables, labels - first) <= _BROKEN
    ]
    if not fitting:
        raise InputError(
            "the integrals do not have the symmetry that orbsym states, in Molpro's numbering or "
            "in PySCF's; correct the labels, or solve without irrep"
        )
    if ints._irreps_beyond_d2h:
        warnings.warn(
            f"irrep={irrep} is taken in D2h or C2v, but the labels came from a linear molecule or "
            "an atom: Σ and Δ (or S and D) states are not told apart. Labels made in D2h or C2v "
            "give no warning",
            stacklevel=2,
        )
    # An orbital with Molpro's totally symmetric label settles the numbering, unless the caller's
    # own label exists only in PySCF's. Labels that are all 1 stand for no symmetry.
    is_settled = labels.min() == 1 and (irrep > 0 or labels.max() == 1)
    for first in fitting[:1] if is_settled else fitting:
        if 0 <= irrep - first < 8:
            yield (labels - first).astype(np.uint64), irrep - first


def _largest_forbidden(tables: Tables, labels: np.ndarray) -> float:
    p, q = pair_orbitals(tables.norb, tables.packed)
    pairs = labels[p] ^ labels[q]
    largest = np.abs(np.array(tables.h1)[:, labels[:, None] != labels]).max(initial=0)
    for table in tables.distinct:
        for row, label in zip(table, pairs, strict=True):
            largest = np.abs(row[pairs != label]).max(initial=largest)
    return float(largest)
