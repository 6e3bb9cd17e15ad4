"""Excitation levels, phases and matrix elements for all pairs of two lists."""

from dataclasses import dataclass

import numpy as np

from .backends import select_backend
from .checks import as_instance
from .determinants import Determinants
from .errors import InputError
from .integrals import Operator
from .memory import require_memory


@dataclass(frozen=True, eq=False)
class Excitations:
    """Two (len(bra), len(ket)) arrays.

    Attributes:
        level: int16, the number of spin-orbitals replaced.
        phase: int8, the sign of the permutation to maximum coincidence, with holes and particles
            paired in ascending order.
    """

    level: np.ndarray
    phase: np.ndarray


def excitations(bra: Determinants, ket: Determinants, *, backend: str = "auto") -> Excitations:
    """The excitation level and phase of every pair."""
    bra, ket = as_instance(bra, Determinants, "bra"), as_instance(ket, Determinants, "ket")
    if bra.norb != ket.norb:
        raise InputError(f"bra has {bra.norb} orbitals but ket has {ket.norb}")
    if len(bra) and len(ket) and sum(bra.nelec) != sum(ket.nelec):
        raise InputError(f"no excitation joins different electron counts: {bra.nelec}, {ket.nelec}")
    engine = select_backend(backend, max(len(bra), len(ket)))
    _require_block(bra, ket, 3, "work on slices of the lists")
    level, phase = engine.excitations(bra, ket)
    return Excitations(engine.to_host(level), engine.to_host(phase))


def matrix_elements(
    ints: Operator, bra: Determinants, ket: Determinants, *, backend: str = "auto"
) -> np.ndarray:
    """The dense block ⟨bra|H|ket⟩, with the core energy where the determinants are equal."""
    check_compatible(ints, bra, "bra")
    check_compatible(ints, ket, "ket")
    engine = select_backend(backend, max(len(bra), len(ket)))
    dtype = ints.tables.dtype
    _require_block(bra, ket, dtype.itemsize, "use a sparse matrix (to_csr), H @ v, or slices")
    if bra.nelec != ket.nelec:
        return np.zeros((len(bra), len(ket)), dtype)
    return engine.to_host(engine.elements(ints.tables, bra, ket, ints.core))


def check_compatible(ints: Operator, dets: Determinants, name: str) -> None:
    """Refuse determinants that are not made of these integrals' orbitals."""
    if not isinstance(ints, Operator):
        raise InputError(f"ints must be gpuci.Integrals, not {type(ints).__name__}")
    if as_instance(dets, Determinants, name).norb != ints.norb:
        raise InputError(f"{name} has norb={dets.norb} but the integrals have {ints.norb} orbitals")
    if ints.kind == "spinor" and dets.nelec[1]:
        raise InputError(f"the integrals are over spinors, so the β strings of {name} must be 0")


def _require_block(bra: Determinants, ket: Determinants, itemsize: int, remedy: str) -> None:
    what = f"a dense {len(bra):,} × {len(ket):,} array"
    require_memory(len(bra) * len(ket) * itemsize, what, remedy)
