"""The methods of PySCF's protocol that measure a CI vector."""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
from pyscf.fci import direct_spin1, spin_op

from ...backends import select_backend
from ...determinants.spaces import fci_space
from ...determinants.vectors import CIVector
from ...errors import InputError
from ...hamiltonian.spin import SpinSquare
from ...properties.rdm import rdm1, rdm12
from ...runtime.checks import as_electrons, as_integer, as_numbers

Pair = tuple[np.ndarray, np.ndarray]

full_space = lru_cache(maxsize=4)(fci_space)
_rdm1_by_spin, _rdm12_by_spin = partial(rdm1, by_spin=True), partial(rdm12, by_spin=True)


def full_size(norb: int, nelec: tuple[int, int]) -> int:
    return math.prod(math.comb(norb, count) for count in nelec)


class Densities(direct_spin1.FCIBase):
    """Density matrices and spin, in PySCF's conventions. `link_index` is never needed.

    PySCF's mixins override the public methods, some to take lists of states, so none of them
    calls another.
    """

    backend = "auto"

    def spin_square(
        self, fcivec: Any, norb: int, nelec: Any, mo_coeff: Any = None, ovlp: Any = 1
    ) -> tuple[float, float]:
        """(⟨S²⟩, 2S + 1). If α and β orbitals differ, pass the active ones and the AO overlap."""
        if mo_coeff is not None:
            dm1, dm2 = self._density(_rdm12_by_spin, fcivec, fcivec, norb, nelec)
            return spin_op.spin_square_general(*dm1, *dm2, mo_coeff, ovlp)
        square = self._spin_square(self._state(fcivec, norb, nelec))
        return square, (1 + 4 * square) ** 0.5

    def make_rdm1(self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None) -> Any:
        return self._density(rdm1, fcivec, fcivec, norb, nelec)

    def make_rdm1s(self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None) -> Any:
        return tuple(self._density(_rdm1_by_spin, fcivec, fcivec, norb, nelec))

    def make_rdm12(
        self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True
    ) -> Any:
        return _ordered(self._density(rdm12, fcivec, fcivec, norb, nelec), reorder)

    def make_rdm12s(
        self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True
    ) -> Any:
        return _spin_blocks(self._density(_rdm12_by_spin, fcivec, fcivec, norb, nelec), reorder)

    def trans_rdm1(
        self, cibra: Any, ciket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> Any:
        return self._density(rdm1, cibra, ciket, norb, nelec)

    def trans_rdm1s(
        self, cibra: Any, ciket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> Any:
        return tuple(self._density(_rdm1_by_spin, cibra, ciket, norb, nelec))

    def trans_rdm12(
        self,
        cibra: Any,
        ciket: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
    ) -> Any:
        return _ordered(self._density(rdm12, cibra, ciket, norb, nelec), reorder)

    def trans_rdm12s(
        self,
        cibra: Any,
        ciket: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
    ) -> Any:
        densities = self._density(_rdm12_by_spin, cibra, ciket, norb, nelec)
        dm1, (up, mixed, down) = _spin_blocks(densities, reorder)
        return dm1, (up, mixed, mixed.transpose(2, 3, 0, 1).copy(), down)

    def _state(self, fcivec: Any, norb: int, nelec: Any) -> CIVector:
        """The state in a dense `ci` array."""
        nelec, vector = self._electrons(norb, nelec), as_numbers(fcivec, "the CI vector")
        size = full_size(norb, nelec)
        if vector.size != size:
            raise InputError(
                f"the CI vector has {vector.size:,} entries, but nelec={nelec} in {norb} orbitals "
                f"has {size:,} determinants; if it is from another active space, set mc.ci = None"
            )
        return CIVector(full_space(norb, nelec), vector.ravel())

    def _spin_square(self, state: CIVector) -> float:
        engine = select_backend(self.backend)
        with engine.scope():
            return float(SpinSquare(engine, state.dets).expectations(state.vector[None])[0])

    def _density(self, function: Any, bra: Any, ket: Any, norb: int, nelec: Any) -> Any:
        right = self._state(ket, norb, nelec)
        left = right if bra is ket else self._state(bra, norb, nelec)
        return function(
            right.dets, right.vector, bra=left.vector, bra_dets=left.dets, backend=self.backend
        )

    def _electrons(self, norb: int, nelec: Any) -> tuple[int, int]:
        """As in PySCF, `spin` (nα − nβ) splits a total, and overrides a pair."""
        if self.spin is None and np.ndim(nelec):
            return as_electrons(nelec, norb)
        total = as_integer(np.sum(nelec).item(), "nelec")
        down = (total - int(self.spin or 0)) // 2
        return as_electrons((total - down, down), norb)


def _ordered(densities: Pair, reorder: bool) -> Pair:
    """Without `reorder`, dm2 is ⟨p†q r†s⟩ and not ⟨p†r†sq⟩."""
    dm1, dm2 = densities
    if not reorder:
        for k in range(len(dm1)):
            dm2[:, k, k, :] += dm1.T
    return dm1, dm2


def _spin_blocks(densities: Pair, reorder: bool) -> tuple[Any, Any]:
    dm1, dm2 = densities
    up, down = (_ordered((dm1[spin], dm2[2 * spin]), reorder)[1] for spin in (0, 1))
    return tuple(dm1), (up, dm2[1], down)
