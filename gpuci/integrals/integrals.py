"""A Hamiltonian's integrals: a Hermitian operator with electrons and symmetry labels."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from ..errors import InputError
from ..runtime.checks import as_electrons, as_flag, as_integer, as_numbers, as_real
from .mean_field import read_mean_field
from .operators import Change, Notation, Operator
from .orbitals import Arrays, Orbitals, active_electrons, atomic_arrays
from .packing import Convention
from .tables import Tables


class Integrals(Operator):
    """A Hamiltonian's integrals. Their symmetry is checked, and then made exact.

    Parameters
    ----------
    h1
        (norb, norb), or a pair (hα, hβ) if unrestricted.
    eri
        (pq|rs), full or packed 4- or 8-fold as in PySCF; (αα, αβ, ββ) if unrestricted.
    core
        The constant energy.
    nelec
        (nα, nβ); (n, 0) for spinors.
    orbsym
        An irrep label per orbital, kept as given.
    spinors
        The orbitals are general spin-orbitals, and determinants have no β string.
    notation
        "chemists" for (pq|rs), "physicists" for ⟨pq|rs⟩ = (pr|qs).
    antisymmetrized
        Exchange is already subtracted. For spinors, or for the αα and ββ blocks.
    symmetry
        8 for real orbitals, the default for real plain integrals; otherwise 4.
    overlap
        ⟨α orbital p|β orbital q⟩, which gives unrestricted states their ⟨S²⟩.
    """

    def __init__(
        self,
        h1: Any,
        eri: Any,
        *,
        core: float = 0.0,
        nelec: tuple[int, int] | None = None,
        orbsym: Sequence[int] | None = None,
        spinors: bool = False,
        notation: Notation = "chemists",
        antisymmetrized: bool = False,
        symmetry: Literal[4, 8] | None = None,
        overlap: Any = None,
    ) -> None:
        convention = Convention(
            True, notation, as_flag(antisymmetrized, "antisymmetrized"), symmetry
        )
        self._adopt_arrays(h1, eri, convention, core, spinors)
        self._describe(nelec, orbsym, overlap)

    @staticmethod
    def from_ao(
        h1: Any,
        eri: Any,
        coefficients: Any,
        *,
        overlap: Any = None,
        core: float = 0.0,
        nelec: tuple[int, int] | None = None,
        orbsym: Sequence[int] | None = None,
        spinors: bool = False,
        notation: Notation = "chemists",
        symmetry: Literal[4, 8] | None = None,
    ) -> "Integrals":
        """From integrals over atomic orbitals, or any others that overlap.

        Parameters
        ----------
        coefficients
            A column per orthonormal orbital: (nao, norb), a pair of those for α and
            β, or with `spinors` (2·nao, norb), the α components first.
        overlap
            The atomic orbitals' overlap. It checks that the new orbitals are orthonormal,
            and gives unrestricted states their ⟨S²⟩.

        The rest is as for `Integrals`. For spinors, `h1` and `overlap` may have either size.
        """
        spinors = as_flag(spinors, "spinors")
        arrays, spin_overlap = atomic_arrays(
            h1, eri, coefficients, overlap, Convention(True, notation, False, symmetry), spinors
        )
        return _assembled(
            arrays, core, nelec=nelec, orbsym=orbsym, spinors=spinors, overlap=spin_overlap
        )

    @staticmethod
    def from_pyscf(
        mf: Any, *, frozen: Orbitals = 0, active: Orbitals | None = None, coefficients: Any = None
    ) -> "Integrals":
        """From a PySCF RHF, ROHF, UHF or GHF object, with its own ECPs and density fitting.

        Parameters
        ----------
        mf
            The mean-field object, after it has run.
        frozen
            As for `active_space`.
        active
            As for `active_space`. Only these orbitals are transformed.
        coefficients
            Orbitals to use in place of `mf.mo_coeff`.
        """
        arrays, options = read_mean_field(mf, coefficients, frozen, active)
        ints = _assembled(arrays, 0.0, **options)
        ints._irreps_from_zero = True
        ints._irreps_beyond_d2h = mf.mol.groupname in ("Dooh", "Coov", "SO3")
        return ints

    def _derived(self, arrays: Arrays, change: Change) -> Any:
        nelec, orbsym, spinors = self._nelec, None, change.spinors
        if self._orbsym and change.kept is not None:
            orbsym = [self._orbsym[p] for p in change.kept]
        if nelec:
            nelec = (sum(nelec), 0) if spinors else nelec
            nelec = active_electrons(nelec, change.frozen, np.shape(arrays.h1)[-1], spinors)
        overlap = None if spinors else self._overlap_after(change)
        ints = _assembled(
            arrays, self._core, nelec=nelec, orbsym=orbsym, spinors=spinors, overlap=overlap
        )
        ints._irreps_from_zero = self._irreps_from_zero
        ints._irreps_beyond_d2h = self._irreps_beyond_d2h
        return ints

    def _overlap_after(self, change: Change) -> np.ndarray | None:
        old, sets = self._overlap, change.sets
        if sets is None:
            return None if old is None else old[change.kept][:, change.kept]
        if old is None and self.kind == "restricted" and len(sets) == 2:
            old = np.eye(self.norb)
        return None if old is None else sets[0].conj().T @ old @ sets[-1]

    def _describe(self, nelec: Any, orbsym: Any, overlap: Any) -> None:
        self._nelec = None if nelec is None else as_electrons(nelec, self.norb)
        if self._spinors and self._nelec and self._nelec[1]:
            raise InputError(f"spinors have no β string: pass nelec=({sum(self._nelec)}, 0)")
        self._orbsym = None if orbsym is None else _as_labels(orbsym, self.norb)
        # An active space may lack the labels that show PySCF's numbering, or a linear molecule
        # or an atom, so it inherits these.
        self._irreps_from_zero = 0 in (self._orbsym or ())
        self._irreps_beyond_d2h = any(not 0 <= label <= 8 for label in self._orbsym or ())
        self._overlap = None if overlap is None else _as_spin_overlap(overlap, self)

    @property
    def nelec(self) -> tuple[int, int] | None:
        """(nα, nβ), if it was given."""
        return self._nelec

    @property
    def orbsym(self) -> tuple[int, ...] | None:
        """The irrep label of each orbital, as it was given."""
        return self._orbsym

    @property
    def overlap(self) -> np.ndarray | None:
        """The overlap of α with β orbitals, if it was given."""
        return self._overlap


def trusted_integrals(
    tables: Tables,
    *,
    core: float,
    nelec: tuple[int, int] | None,
    orbsym: Sequence[int] | None = None,
    spinors: bool = False,
    overlap: np.ndarray | None = None,
) -> Integrals:
    """Wrap tables that are known to be finite and exactly Hermitian, without a check or copy."""
    ints = Integrals.__new__(Integrals)
    ints._adopt(tables, core, spinors)
    ints._describe(nelec, orbsym, overlap)
    return ints


def _assembled(arrays: Arrays, core: float, **options: Any) -> Integrals:
    core = as_real(core, "core") + arrays.constant.real
    return Integrals(arrays.h1, arrays.eri, core=core, symmetry=arrays.symmetry, **options)


def _as_labels(orbsym: Any, norb: int) -> tuple[int, ...]:
    if not np.iterable(orbsym) or len(labels := list(orbsym)) != norb:
        raise InputError(f"orbsym must have one label for each of the {norb} orbitals")
    return tuple(as_integer(label, "an orbsym label", minimum=-(2**62)) for label in labels)


def _as_spin_overlap(values: Any, ints: Integrals) -> np.ndarray:
    overlap, shape = as_numbers(values, "overlap").copy(), (ints.norb, ints.norb)
    if ints.kind != "unrestricted" or overlap.shape != shape:
        raise InputError(f"overlap is a {shape} array for unrestricted integrals")
    if np.linalg.norm(overlap, 2) > 1 + 1e-4:
        raise InputError(
            "overlap cannot be that of orthonormal α and β orbitals; from the atomic "
            "orbitals' overlap S it is Cα† S Cβ"
        )
    overlap.flags.writeable = False
    return overlap
