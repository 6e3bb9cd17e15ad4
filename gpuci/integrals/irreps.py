"""What a caller's irrep label means, in the numbering of the integrals' own `orbsym`."""

import warnings
from collections.abc import Iterator

import numpy as np

from ..errors import InputError, Message
from .integrals import Integrals

IRREP_BITS = 3  # D2h has 8 irreps, so a label that multiplies by XOR takes 3 bits.
_FORBIDDEN_TOLERANCE = 1e-6  # Hartree. A larger symmetry-forbidden integral means wrong labels.


def irrep_readings(ints: Integrals, irrep: int) -> Iterator[tuple[np.ndarray, int]]:
    """(orbital labels, wanted label) that multiply by XOR, for each numbering that fits.

    Molpro numbers the irreps of D2h and its subgroups from 1, and PySCF from 0. The likelier
    numbering comes first.
    """
    if ints.orbsym is None:
        template = "{irrep} needs the orbitals' labels: ORBSYM in the file, or orbsym="
        raise InputError(Message(template))
    labels = np.array(ints.orbsym)
    if not _numberings(*labels):
        template = (
            "{irrep} cannot be used with orbsym labels from {} to {}: they "
            "belong to a linear molecule or an atom, where Σ and Δ (or S and D) states would not "
            "be told apart. Label the orbitals in D2h or a subgroup (for PySCF: orbsym % 10)"
        )
        raise InputError(Message(template, labels.min(), labels.max()))
    if not _numberings(*labels, irrep):
        template = "{irrep:d} is not an irrep of D2h or a subgroup in the numbering of orbsym {}"
        ranges = "(1 to 8 as in Molpro, or 0 to 7 as in PySCF)"
        raise InputError(Message(template, ranges, irrep=irrep))
    fitting = [
        first
        for first in _numberings(*labels)
        if not (first and ints._irreps_from_zero)
        and ints.tables.largest_forbidden(labels - first) <= _FORBIDDEN_TOLERANCE
    ]
    if not fitting:
        fault = "the integrals do not have the symmetry that orbsym states, in Molpro's numbering"
        template = "{} or in PySCF's; correct the labels, or solve without {irrep}"
        raise InputError(Message(template, fault))
    if ints._irreps_beyond_d2h:
        template = (
            "{irrep:d} is taken in D2h or C2v, but the labels came from a linear molecule or "
            "an atom: Σ and Δ (or S and D) states are not told apart. Labels made in D2h or C2v "
            "give no warning"
        )
        warnings.warn(Message(template, irrep=irrep), stacklevel=2)
    # An orbital with Molpro's totally symmetric label settles the numbering, unless the caller's
    # own label exists only in PySCF's. Labels that are all 1 stand for no symmetry.
    is_settled = labels.min() == 1 and (irrep > 0 or labels.max() == 1)
    for first in fitting[:1] if is_settled else fitting:
        if 0 <= irrep - first < 8:
            yield (labels - first).astype(np.uint64), irrep - first


def _numberings(*labels: int) -> list[int]:
    """The first label of each numbering that has all `labels`: 1 for Molpro's, 0 for PySCF's."""
    return [first for first in (1, 0) if first <= min(labels) and max(labels) < first + 8]
