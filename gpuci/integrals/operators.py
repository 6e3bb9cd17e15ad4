"""Any one- or two-electron operator over orthonormal orbitals."""

from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np

from ..errors import InputError
from ..runtime.checks import as_flag, as_real
from ..runtime.memory import require_memory
from . import orbitals
from .orbitals import Arrays, Orbitals, frozen_arrays, rotated_arrays, spinor_arrays
from .packing import Convention, build_tables
from .tables import Tables

Kind = Literal["restricted", "unrestricted", "spinor"]
Notation = Literal["chemists", "physicists"]
Self = TypeVar("Self", bound="Operator")


@dataclass(frozen=True, eq=False)
class Change:
    """How new orbitals come from the old: either `sets` or `kept` is given.

    Attributes
    ----------
    spinors
        Whether the new ones are spinors.
    sets
        Their coefficients, from `as_coefficients`.
    kept
        The old orbital that each new one is.
    frozen
        How many old orbitals were filled and left out.
    """

    spinors: bool
    sets: np.ndarray | None = None
    kept: np.ndarray | None = None
    frozen: int = 0


class Operator:
    """O = core + Σ h[p,q] p†q + ½ Σ (pq|rs) p†r†sq, Hermitian or not.

    Parameters
    ----------
    h1
        (norb, norb), or a pair (hα, hβ).
    eri
        As for `Integrals`, but no symmetry is assumed. None for a one-electron operator.
    core
        A constant.
    spinors
        As for `Integrals`.
    notation
        As for `Integrals`.
    antisymmetrized
        As for `Integrals`.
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
        convention = Convention(False, notation, as_flag(antisymmetrized, "antisymmetrized"))
        self._adopt_arrays(h1, eri, convention, core, spinors)

    def _adopt_arrays(
        self, h1: Any, eri: Any, convention: Convention, core: float, spinors: bool
    ) -> None:
        spinors, tables = as_flag(spinors, "spinors"), build_tables(h1, eri, convention)
        if spinors and not tables.spin_free:
            raise InputError("spinors take one h1 and one eri, not blocks by spin")
        if convention.antisymmetrized and not spinors and tables.same[0] is tables.mixed:
            raise InputError(
                "antisymmetrized integrals over spatial orbitals do not determine the αβ part; "
                "pass spinors=True for spin-orbitals, or the blocks (αα, αβ, ββ) with αβ plain"
            )
        self._adopt(tables, core, spinors)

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
        blocks = tables.blocks(by_spin=not tables.spin_free)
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
        return self._derived(rotated_arrays(self._tables, sets), Change(self._spinors, sets=sets))

    def active_space(self: Self, *, frozen: Orbitals = 0, active: Orbitals | None = None) -> Self:
        """The operator over the active orbitals, with the frozen ones filled and the rest empty.

        Parameters
        ----------
        frozen
            How many of the first orbitals to fill, or a list of orbitals from 0.
        active
            How many of the next orbitals to keep, or a list. By default, all.
        """
        core, kept = orbitals.choose_orbitals(self.norb, frozen, active)
        arrays = frozen_arrays(self._tables, core, kept, self._spinors)
        return self._derived(arrays, Change(self._spinors, kept=kept, frozen=len(core)))

    def to_spinors(self: Self) -> Self:
        """The same operator over 2·norb spin-orbitals, α first, so that spins can be mixed."""
        if self._spinors:
            return self
        kept = np.tile(np.arange(self.norb), 2)
        return self._derived(spinor_arrays(self._tables), Change(True, kept=kept))

    def _derived(self, arrays: Arrays, change: Change) -> Any:
        if abs(arrays.constant.imag) > 1e-10:
            raise InputError(
                f"the frozen orbitals add the complex constant {arrays.constant:.3g}, but core is "
                "real; treat the operator's Hermitian and anti-Hermitian parts separately"
            )
        core = self._core + arrays.constant.real
        return Operator(arrays.h1, arrays.eri, core=core, spinors=change.spinors)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copied and unpickled arrays are writable, but cached tables derive from them.
        self.__dict__.update(state)
        self._adopt(self._tables, self._core, self._spinors)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.kind}, {self.norb} orbitals, {self._tables.dtype}>"
