"""Full CI in the active space."""

from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
from pyscf import ao2mo
from pyscf.fci import direct_spin1, direct_uhf

from ...backends import select_backend
from ...determinants import Determinants, ProductSpace
from ...hamiltonian import Hamiltonian, SpinSquare
from ...integrals.integrals import Integrals, nelec_of
from ...solver import Result
from . import symmetry
from .base import Job, Solver
from .vector import full_space


class FCISolver(Solver, direct_spin1.FCISolver):
    """A replacement for PySCF's FCI solvers, restricted or unrestricted, with or without symmetry.

    It has PySCF's methods and attributes, such as `kernel`, `make_rdm12`, `nroots` and `wfnsym`.

    Parameters
    ----------
    mol
        The molecule, which gives the point group and the settings for output and memory.
    backend
        "auto" (the default), "cuda", "native" or "numpy".

    Raises
    ------
    InputError
        From the methods, if the integrals, electrons, spin or symmetry do not fit together.

    Examples
    --------
    >>> from pyscf import gto
    >>> from gpuci.interop.pyscf import FCISolver
    >>> mol = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="sto-3g", verbose=0)
    >>> mc = mol.RHF().run().CASCI(2, 2)
    >>> mc.fcisolver = FCISolver(mol)
    >>> print(f"{mc.run().e_tot:.5f}")
    -1.13728
    """

    def contract_2e(
        self, eri: Any, fcivec: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any
    ) -> np.ndarray:
        """Σ eri[p,q,r,s] E_pq E_rs on `fcivec`, which is H if `eri` comes from `absorb_h1e`."""
        state = self._state(fcivec, norb, nelec)
        by_spin = isinstance(eri, tuple | list) or np.ndim(eri) in (3, 5)
        blocks = [ao2mo.restore(4, np.asarray(x), norb) for x in (eri if by_spin else [eri])]
        has_labels = self.orbsym is not None and np.shape(self.orbsym) == (norb,)
        operator = _absorbed_hamiltonian(
            tuple(np.asarray(block, float).tobytes() for block in blocks),
            state.dets,
            tuple(self.orbsym) if has_labels else None,
            self.backend,
        )
        return (operator @ state.vector).reshape(np.shape(fcivec)).view(direct_spin1.FCIvector)

    def contract_ss(self, fcivec: Any, norb: int, nelec: Any) -> np.ndarray:
        """S² on `fcivec`."""
        state = self._state(fcivec, norb, nelec)
        backend = select_backend(self.backend)
        with backend.scope():
            sigma = SpinSquare(backend, state.dets).apply(backend.to_device(state.vector[None]))
        return self._as_ci(state.dets, backend.to_host(sigma))

    def make_hdiag(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, compress: bool = False
    ) -> np.ndarray:
        """The diagonal of H, over every determinant."""
        dets = full_space(norb, self._electrons(norb, nelec))
        return Hamiltonian(Integrals(h1e, eri), dets, backend=self.backend).diagonal()

    def absorb_h1e(self, h1e: Any, eri: Any, norb: int, nelec: Any, fac: float = 1) -> Any:
        return _module_for(h1e).absorb_h1e(h1e, eri, norb, self._electrons(norb, nelec), fac)

    def contract_1e(
        self, f1e: Any, fcivec: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any
    ) -> np.ndarray:
        nelec = self._electrons(norb, nelec)
        return _module_for(f1e).contract_1e(f1e, fcivec, norb, nelec, link_index)

    def pspace(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, hdiag: Any = None, np: int = 400
    ) -> Any:
        return _module_for(h1e).pspace(h1e, eri, norb, self._electrons(norb, nelec), hdiag, np)

    def _lowest_states(self, job: Job) -> Result:
        guess = np.array([state.vector for state in job.guesses]) if job.guesses else None
        return job.solve(full_space(job.ints.norb, nelec_of(job.ints)), guess)

    def _as_ci(self, dets: Determinants, vector: np.ndarray) -> np.ndarray:
        assert isinstance(dets, ProductSpace)
        return vector.reshape(len(dets.alpha_strings), -1).view(direct_spin1.FCIvector)


def _module_for(h1e: Any) -> ModuleType:
    return direct_uhf if np.ndim(h1e) == 3 else direct_spin1


@lru_cache(maxsize=1)
def _absorbed_hamiltonian(
    tables: tuple[bytes, ...], dets: Determinants, orbsym: tuple[int, ...] | None, backend: str
) -> Hamiltonian:
    """Cached by content, since CASSCF applies each operator several times in a row."""
    norb = dets.norb
    eri = np.array([ao2mo.restore(1, np.frombuffer(table), norb) for table in tables])
    # E_pq E_rs = p†r†sq + δ_qr E_ps, and the last term is only between electrons of one spin.
    h1 = np.einsum("xpkks->xps", eri[::2])
    ints = Integrals(h1, tuple(2 * eri)) if len(eri) == 3 else Integrals(h1[0], 2 * eri[0])
    if orbsym is not None:
        # Exact zeros let the product keep to the block of its vector.
        ints = symmetry.symmetrized(ints, np.array(orbsym), noise=1e-9) or ints
    return Hamiltonian(ints, dets, backend=backend)
