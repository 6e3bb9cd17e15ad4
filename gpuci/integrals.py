"""One- and two-electron operators over orthonormal orbitals."""

from collections.abc import Sequence
from typing import Any, Literal, TypeVar

import numpy as np

from . import orbitals
from .checks import as_electrons, as_integer, as_numbers, as_real
from .errors import InputError
from .mean_field import read_mean_field
from .memory import require_memory
from .orbitals import Arrays, Orbitals
from .packing import Convention, build_tables
from .tables import Tables

Kind = Literal["restricted", "unrestricted", "spinor"]
Notation = Literal["chemists", "physicists"]
Self = TypeVar("Self", bound="Operator")


class Operator:
    """O = core + Σ h[p,q] p†q + ½ Σ (pq|rs) p†r†sq, Hermitian or not.

    Args:
        h1: (norb, norb), or a pair (hα, hβ).
        eri: As for `Integrals`, but no symmetry is assumed. None for a one-electron operator.
        core: A constant.
        spinors: As for `Integrals`.
        notation: As for `Integrals`.
        antisymmetrized: As for `Integrals`.
    """

    def __init__(
        self,
        h1: Any,
        eri: Any = None,
        *,
        core: float = 0.0,
        spinors: bool = False,
        notation: Notation = "chemists",
        antisymmetrized: bool = False,
    ) -> None:
        convention = Convention(False, notation, _as_flag(antisymmetrized, "antisymmetrized"))
        self._adopt(_checked_tables(h1, eri, convention, spinors), core, spinors)

    def _adopt(self, tables: Tables, core: float, spinors: bool) -> None:
        for array in (*tables.h1, *tables.same, tables.mixed):
            array.flags.writeable = False
        self._tables, self._core, self._spinors = tables, as_real(core, "core"), bool(spinors)

    @property
    def tables(self) -> Tables:
        """The layout that kernels read. Internal: it may change in any release."""
        return self._tables

    @property
    def norb(self) -> int:
        """The number of spatial orbitals, or of spinors."""
        return self._tables.norb

    @property
    def core(self) -> float:
        """The constant term: nuclear repulsion and frozen orbitals."""
        return self._core

    @property
    def kind(self) -> Kind:
        """One of "restricted", "unrestricted" and "spinor"."""
        if self._spinors:
            return "spinor"
        return "restricted" if self._tables.spin_free else "unrestricted"

    @property
    def h1(self) -> np.ndarray:
        """(norb, norb), or (2, norb, norb) if unrestricted."""
        return self._tables.h1[0] if self._tables.spin_free else np.stack(self._tables.h1)

    @property
    def eri(self) -> np.ndarray:
        """A new full array of (pq|rs); if unrestricted, αα, αβ and ββ along a first axis."""
        tables = self._tables
        blocks = [tables.same[0], tables.mixed, tables.same[1]][: 1 if tables.spin_free else 3]
        require_memory(
            len(blocks) * self.norb**4 * tables.dtype.itemsize,
            f"the full two-electron array of {self.norb} orbitals",
            "choose a smaller active space",
        )
        full = np.empty((len(blocks),) + (self.norb,) * 4, tables.dtype)
        for target, block in zip(full, blocks, strict=True):
            for p, rows in enumerate(tables.pair):
                target[p] = block[rows][:, tables.pair]
        return full[0] if tables.spin_free else full

    def transform(self: Self, coefficients: Any) -> Self:
        """The same operator over the orthonormal orbitals φ′[k] = Σ φ[p] coefficients[p, k].

        `coefficients` is (norb, m), real or complex, or a pair of those for α and β.
        """
        sets = orbitals.as_coefficients(coefficients, self.norb, self._spinors)
        remedy = "if the old orbitals overlap, use Integrals.from_ao"
        orbitals.check_orthonormal(sets, np.eye(self.norb), remedy)
        return self._derived(orbitals.rotated_arrays(self._tables, sets), self._spinors, sets=sets)

    def active_space(self: Self, *, frozen: Orbitals = 0, active: Orbitals | None = None) -> Self:
        """The operator over the active orbitals, with the frozen ones filled and the rest empty.

        Args:
            frozen: How many of the first orbitals to fill, or a list of orbitals from 0.
            active: How many of the next orbitals to keep, or a list. By default, all.
        """
        core, kept = orbitals.choose_orbitals(self.norb, frozen, active)
        arrays = orbitals.frozen_arrays(self._tables, core, kept, self._spinors)
        return self._derived(arrays, self._spinors, kept=kept, frozen=len(core))

    def to_spinors(self: Self) -> Self:
        """The same operator over 2·norb spin-orbitals, α first, so that spins can be mixed."""
        if self._spinors:
            return self
        kept = np.tile(np.arange(self.norb), 2)
        return self._derived(orbitals.spinor_arrays(self._tables), True, kept=kept)

    def _derived(self, arrays: Arrays, spinors: bool, **change: Any) -> Any:
        if abs(arrays.constant.imag) > 1e-10:
            raise InputError(
                f"the frozen orbitals add the complex constant {arrays.constant:.3g}, but core is "
                "real; treat the operator's Hermitian and anti-Hermitian parts separately"
            )
        core = self._core + arrays.constant.real
        return Operator(arrays.h1, arrays.eri, core=core, spinors=spinors)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copied and unpickled arrays are writable, but cached tables derive from them.
        self.__dict__.update(state)
        self._adopt(self._tables, self._core, self._spinors)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.kind}, {self.norb} orbitals, {self._tables.dtype}>"


class Integrals(Operator):
    """A Hamiltonian's integrals. Their symmetry is checked, and then made exact.

    Args:
        h1: (norb, norb), or a pair (hα, hβ) if unrestricted.
        eri: (pq|rs), full or packed 4- or 8-fold as in PySCF; (αα, αβ, ββ) if unrestricted.
        core: The constant energy.
        nelec: (nα, nβ); (n, 0) for spinors.
        orbsym: An irrep label per orbital, kept as given.
        spinors: The orbitals are general spin-orbitals, and determinants have no β string.
        notation: "chemists" for (pq|rs), "physicists" for ⟨pq|rs⟩ = (pr|qs).
        antisymmetrized: Exchange is already subtracted. For spinors, or for the αα and ββ blocks.
        symmetry: 8 for real orbitals, the default for real plain integrals; otherwise 4.
        overlap: ⟨α orbital p|β orbital q⟩, which gives unrestricted states their ⟨S²⟩.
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
            True, notation, _as_flag(antisymmetrized, "antisymmetrized"), symmetry
        )
        self._adopt(_checked_tables(h1, eri, convention, spinors), core, spinors)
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

        Args:
            coefficients: A column per orthonormal orbital: (nao, norb), a pair of those for α and
                β, or with `spinors` (2·nao, norb), the α components first.
            overlap: The atomic orbitals' overlap. It checks that the new orbitals are orthonormal,
                and gives unrestricted states their ⟨S²⟩.

        The rest is as for `Integrals`. For spinors, `h1` and `overlap` may have either size.
        """
        spinors = _as_flag(spinors, "spinors")
        arrays, spin_overlap = orbitals.atomic_arrays(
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

        Args:
            mf: The mean-field object, after it has run.
            frozen: As for `active_space`.
            active: As for `active_space`. Only these orbitals are transformed.
            coefficients: Orbitals to use in place of `mf.mo_coeff`.
        """
        arrays, options = read_mean_field(mf, coefficients, frozen, active)
        ints = _assembled(arrays, 0.0, **options)
        ints._irreps_from_zero = True
        return ints

    def _derived(self, arrays: Arrays, spinors: bool, **change: Any) -> Any:
        """`change` has the new orbitals as `sets`, or as `kept` with a count of `frozen`."""
        nelec, orbsym, overlap = self._nelec, None, self._overlap
        if (kept := change.get("kept")) is not None:
            orbsym = self._orbsym and [self._orbsym[p] for p in kept]
            overlap = None if overlap is None or spinors else overlap[np.ix_(kept, kept)]
        elif overlap is not None or (self.kind == "restricted" and len(change["sets"]) == 2):
            alpha, beta = change["sets"][[0, -1]]
            overlap = alpha.conj().T @ (beta if overlap is None else overlap @ beta)
        if nelec:
            nelec = (sum(nelec), 0) if spinors else nelec
            norb = np.shape(arrays.h1)[-1]
            nelec = orbitals.active_electrons(nelec, change.get("frozen", 0), norb, spinors)
        ints = _assembled(
            arrays, self._core, nelec=nelec, orbsym=orbsym, spinors=spinors, overlap=overlap
        )
        ints._irreps_from_zero = self._irreps_from_zero
        return ints

    def _describe(self, nelec: Any, orbsym: Any, overlap: Any) -> None:
        norb = self.norb
        self._nelec = None if nelec is None else as_electrons(nelec, norb)
        if self._spinors and self._nelec and self._nelec[1]:
            raise InputError(f"spinors have no β string: pass nelec=({sum(self._nelec)}, 0)")
        self._orbsym: tuple[int, ...] | None = None
        if orbsym is not None:
            if not np.iterable(orbsym) or len(labels := list(orbsym)) != norb:
                raise InputError(f"orbsym must have one label for each of the {norb} orbitals")
            self._orbsym = tuple(as_integer(x, "an orbsym label", minimum=-(2**62)) for x in labels)
        # An active space may lack the label 0 that shows PySCF's numbering, so it inherits this.
        self._irreps_from_zero = 0 in (self._orbsym or ())
        self._overlap = None if overlap is None else as_numbers(overlap, "overlap").copy()
        if self._overlap is not None:
            if self.kind != "unrestricted" or self._overlap.shape != (norb, norb):
                raise InputError(f"overlap is a {(norb, norb)} array for unrestricted integrals")
            if np.linalg.norm(self._overlap, 2) > 1 + 1e-4:
                raise InputError(
                    "overlap cannot be that of orthonormal α and β orbitals; from the atomic "
                    "orbitals' overlap S it is Cα† S Cβ"
                )
            self._overlap.flags.writeable = False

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


def _as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, int | np.bool_ | np.integer | None):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _assembled(arrays: Arrays, core: float, **options: Any) -> Integrals:
    core = as_real(core, "core") + arrays.constant.real
    return Integrals(arrays.h1, arrays.eri, core=core, symmetry=arrays.symmetry, **options)


def _checked_tables(h1: Any, eri: Any, convention: Convention, spinors: bool) -> Tables:
    spinors = _as_flag(spinors, "spinors")
    tables = build_tables(h1, eri, convention)
    if spinors and not tables.spin_free:
        raise InputError("spinors take one h1 and one eri, not blocks by spin")
    if convention.antisymmetrized and not spinors and tables.same[0] is tables.mixed:
        raise InputError(
            "antisymmetrized integrals over spatial orbitals do not determine the αβ part; "
            "pass spinors=True for spin-orbitals, or the blocks (αα, αβ, ββ) with αβ plain"
        )
    return tables
