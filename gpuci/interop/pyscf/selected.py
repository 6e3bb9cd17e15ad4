"""Heat-bath selected CI in the active space."""

import warnings
from functools import reduce
from typing import Any, ClassVar

import numpy as np

from ...determinants import Determinants, ProductSpace
from ...determinants.configurations import fci_size
from ...determinants.strings import to_integers
from ...determinants.vectors import CIVector, as_state
from ...errors import InputError
from ...integrals.integrals import nelec_of
from ...io.lists.reader import Wavefunction
from ...properties.expectation import expectation
from ...selected import select
from ...solver import ConvergenceWarning, Result
from .base import Job, Solver
from .vector import selected_vector


def _needs_full_space(*_: Any, **__: Any) -> Any:
    raise InputError(
        "this method needs the CI vector over the whole active space; if that fits in memory, "
        "set mc.ci = mc.ci.to_dense() and mc.fcisolver = FCISolver(mol)"
    )


class SelectedCISolver(Solver):
    """A heat-bath CI solver for PySCF, for active spaces that are too large for `FCISolver`.

    The method is that of Holmes, Tubman and Umrigar, J. Chem. Theory Comput. 12, 3674 (2016),
    without the PT2 correction, so the energy is variational. Each call keeps the determinants of
    `ci0` and adds to them, so that the energy of a CASSCF calculation can only fall.

    Parameters
    ----------
    mol
        The molecule, which gives the point group and the settings for output and memory.
    epsilon
        The selection threshold ε₁ of `gpuci.select`, in hartree. The default is 1e-4.
    max_determinants
        The size at which selection stops. By default there is no such limit.
    backend
        "auto" (the default), "cuda", "native" or "numpy".

    Raises
    ------
    InputError
        From the methods, as for `FCISolver`, and from those that need the full-CI vector.

    Examples
    --------
    >>> from pyscf import gto
    >>> from gpuci.interop.pyscf import SelectedCISolver
    >>> mol = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="sto-3g", verbose=0)
    >>> mc = mol.RHF().run().CASCI(2, 2)
    >>> mc.fcisolver = SelectedCISolver(mol, epsilon=1e-3)
    >>> print(f"{mc.run().e_tot:.5f}")
    -1.13728
    """

    _keys: ClassVar[set[str]] = {"epsilon", "max_determinants"}
    _logged = (*Solver._logged, "epsilon", "max_determinants")

    # Without this method, PySCF solves again in the new orbitals.
    transform_ci_for_orbital_rotation = None
    contract_1e = contract_2e = contract_ss = absorb_h1e = make_hdiag = _needs_full_space
    make_rdm123 = make_rdm123s = make_rdm1234 = make_rdm1234s = _needs_full_space
    gen_linkstr = pspace = _needs_full_space
    # NEVPT2 calls these of a solver that has them, and would otherwise fail an assertion.
    nevpt_intermediate = _make_dm123 = _needs_full_space

    def __init__(
        self,
        mol: Any = None,
        *,
        epsilon: float = 1e-4,
        max_determinants: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(mol, backend=backend)
        self.epsilon, self.max_determinants = epsilon, max_determinants

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, **options: Any
    ) -> tuple[Any, Any]:
        """`kernel` within the determinants of `ci0`, for the small steps of CASSCF."""
        return self._run(self._relaxed_states, self._integrals(h1e, eri, norb, nelec), ci0, options)

    def large_ci(
        self, fcivec: Any, norb: int, nelec: Any, tol: float = 0.1, return_strs: bool = True
    ) -> list[tuple[Any, Any, Any]]:
        """(coefficient, α, β) above `tol`: the strings in binary, or their occupied orbitals."""
        state = self._state(fcivec, norb, nelec)
        sizes = np.abs(state.vector)
        rows = np.flatnonzero(sizes > tol) if sizes.max() > tol else sizes.argmax(keepdims=True)
        dets = state.dets[rows]
        strings: Any = dets.to_occupations()
        if return_strs:
            strings = (map(bin, to_integers(side)) for side in (dets.alpha, dets.beta))
        return list(zip(state.vector[rows], *strings, strict=True))

    def energy(
        self, h1e: Any, eri: Any, fcivec: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> float:
        """⟨H⟩ without the core energy."""
        state, ints = self._state(fcivec, norb, nelec), self._integrals(h1e, eri, norb, nelec)
        return expectation(ints, state.dets, state.vector, backend=self.backend).real

    def _lowest_states(self, job: Job) -> Result:
        with warnings.catch_warnings():
            # PySCF's solvers report that in `converged`.
            warnings.simplefilter("ignore", ConvergenceWarning)
            if not job.search:  # CASSCF would repeat each doubt in every iteration.
                warnings.simplefilter("ignore", UserWarning)
            return select(
                job.ints,
                epsilon=self.epsilon,
                nroots=job.request.nroots,
                start=_start(job.guesses) if job.guesses else None,
                max_determinants=self.max_determinants,
                spin=job.request.spin,
                irrep=job.request.irrep,
                search=job.search,
                tol=job.residual_for(fci_size(job.ints.norb, nelec_of(job.ints))),
                backend=job.backend,
            )

    def _relaxed_states(self, job: Job) -> Result:
        if job.search:
            return self._lowest_states(job)
        start = _start(job.guesses)
        return job.solve(start.determinants, start.vectors)

    def _as_ci(self, dets: Determinants, vector: np.ndarray) -> np.ndarray:
        # In this order, a list that has grown to the full space reads as PySCF's dense array too.
        order = np.lexsort(np.hstack([dets.beta, dets.alpha]).T)
        return selected_vector(dets[order], vector[order])

    def _state(self, fcivec: Any, norb: int, nelec: Any) -> CIVector:
        dets = getattr(fcivec, "determinants", None)
        nelec = self._electrons(norb, nelec)
        if dets is None and np.size(fcivec) == fci_size(norb, nelec):
            return super()._state(fcivec, norb, nelec)
        if dets is None:
            raise InputError(
                "the CI vector is not dense and has no list of determinants, which a checkpoint "
                "file does not keep; set mc.ci = None to restart from the orbitals alone"
            )
        if (dets.norb, dets.nelec) != (norb, nelec):
            raise InputError(
                f"the CI vector has nelec={dets.nelec} in {dets.norb} orbitals, not {nelec} in "
                f"{norb}; if it is from another active space, set mc.ci = None"
            )
        return as_state(dets, fcivec, "its list of determinants", "the CI vector")


def _start(states: list[CIVector]) -> Wavefunction:
    """The states over one list. Of a dense array, only the entries that matter are kept."""
    parts = []
    for state in states:
        rows: Any = slice(None)
        if isinstance(state.dets, ProductSpace):
            rows = np.abs(state.vector) > 1e-4 * np.abs(state.vector).max()
        parts.append(CIVector(state.dets[rows], state.vector[rows]))
    dets = reduce(Determinants.union, (part.dets for part in parts))
    vectors = np.zeros((len(parts), len(dets)), np.result_type(*(part.vector for part in parts)))
    for row, part in zip(vectors, parts, strict=True):
        row[dets.index(part.dets) if len(parts) > 1 else slice(None)] = part.vector
    return Wavefunction(dets, vectors)
