"""PySCF's `orbsym` and `wfnsym`: which states are meant, and integrals that conserve them."""

from dataclasses import dataclass
from functools import reduce
from operator import xor
from typing import Any

import numpy as np
from pyscf import symm
from pyscf.lib.exceptions import PointGroupSymmetryError, WfnSymmetryError

from ...determinants.vectors import CIVector
from ...errors import InputError
from ...integrals import Integrals, Tables
from ...integrals.integrals import trusted_integrals
from ...integrals.tables import pair_orbitals

LINEAR_GROUPS = ("Dooh", "Coov")
# PySCF finds a point group in a geometry that is off by 1e-5 bohr, and ignores what that leaves.
_NOISE = 1e-3


class SymmetryError(InputError, WfnSymmetryError):
    """Scripts written for PySCF's solver catch its own class."""


@dataclass(frozen=True, eq=False)
class Symmetry:
    """PySCF's irrep ids. The last digit is the irrep in D2h or a subgroup, and multiplies by XOR.

    Attributes
    ----------
    orbsym
        Of the orbitals.
    wfnsym
        Of the wanted states.
    is_linear
        Whether the ids also tell the angular momentum about an axis.
    """

    orbsym: np.ndarray
    wfnsym: int
    is_linear: bool

    @property
    def irrep(self) -> int:
        return self.wfnsym % 10


def state_count(orbsym: np.ndarray, irrep: int, nelec: tuple[int, int], spin: float | None) -> int:
    """The states of an irrep of D2h or a subgroup, and if given of one spin."""
    if spin is not None:
        # Each multiplet of higher spin has one state with Sz = S and one with Sz = S + 1.
        up = round(sum(nelec) / 2 + spin)
        this, higher = (
            state_count(orbsym, irrep, (n, sum(nelec) - n), None) if n <= sum(nelec) else 0
            for n in (up, up + 1)
        )
        return this - higher
    irreps = np.arange(8)
    strings = np.zeros((max(nelec) + 1, 8), object)  # By electron count and irrep.
    strings[0, 0] = 1
    for label in orbsym % 10:
        strings[1:] = strings[1:] + strings[:-1, irreps ^ label]
    return int(strings[nelec[0]] @ strings[nelec[1], irreps ^ irrep])


def as_orbsym(orbsym: Any, norb: int) -> np.ndarray:
    labels = np.asarray(orbsym)
    if labels.shape != (norb,) or labels.dtype.kind not in "iu":
        raise SymmetryError(f"orbsym must hold an integer irrep id for each of the {norb} orbitals")
    if labels.min() < 0 or (labels % 10).max() > 7:
        raise SymmetryError("orbsym must hold PySCF's irrep ids, which start at 0, not Molpro's")
    return labels.astype(int)


def irrep_id(group: str | None, wfnsym: Any) -> int:
    """The id of an irrep that is given by name or by id."""
    if isinstance(wfnsym, str):
        if group is None:
            raise SymmetryError(f"wfnsym={wfnsym!r} needs the point group: pass mol to the solver")
        try:
            return int(symm.irrep_name2id(group, wfnsym))
        except (KeyError, PointGroupSymmetryError):
            raise SymmetryError(f"wfnsym={wfnsym!r} is not an irrep of {group}") from None
    if not isinstance(wfnsym, int | np.integer) or wfnsym < 0 or wfnsym % 10 > 7:
        raise SymmetryError(f"wfnsym must be the name or PySCF's id of an irrep, not {wfnsym!r}")
    return int(wfnsym)


def open_shell_irrep(orbsym: np.ndarray, nelec: tuple[int, int], is_linear: bool) -> int:
    """That of the determinant which fills the first orbitals."""
    shells = orbsym[min(nelec) : max(nelec)].tolist()
    momentum = sum(map(symm.basis.linearmole_irrep2momentum, shells)) if is_linear else 0
    return reduce(xor, (label % 10 for label in shells), 0) + abs(momentum) // 2 * 10


def leading_irrep(orbsym: np.ndarray, state: CIVector) -> int:
    """That of the determinant of greatest weight, in D2h or a subgroup."""
    occupied = np.hstack(state.dets[int(np.abs(state.vector).argmax())].to_occupations())[0]
    return int(np.bitwise_xor.reduce(orbsym[occupied] % 10))


def symmetrized(ints: Integrals, orbsym: np.ndarray, noise: float = _NOISE) -> Integrals | None:
    """Labelled integrals without the noise that the labels forbid; None if it is no noise."""
    tables, labels = ints.tables, orbsym % 10
    p, q = pair_orbitals(ints.norb, tables.packed)
    pairs = labels[p] ^ labels[q]
    cleaned = {}
    for arrays, rows in ((tables.h1, labels), ((*tables.same, tables.mixed), pairs)):
        forbidden = rows[:, None] != rows
        for key, array in {id(array): array for array in arrays}.items():
            if np.abs(array[forbidden]).max(initial=0) > noise:
                return None
            cleaned[key] = np.where(forbidden, 0, array)
    h_up, h_down, up, down, mixed = (
        cleaned[id(array)] for array in (*tables.h1, *tables.same, tables.mixed)
    )
    tables = Tables((h_up, h_down), (up, down), mixed, tables.packed)
    # Numbered from 1, labels have only one reading, whichever irreps the orbitals have.
    return trusted_integrals(tables, core=ints.core, nelec=ints.nelec, orbsym=list(labels + 1))
