"""Heat-bath selected CI in the active space."""

import warnings
from contextlib import suppress
from functools import reduce
from typing import Any, ClassVar

import numpy as np

from ...determinants import Determinants, ProductSpace
from ...determinants.configurations import fci_size
from ...determinants.strings import to_integers
from ...determinants.vectors import CIVector
from ...errors import InputError
from ...integrals.integrals import nelec_of
from ...io.lists.reader import Wavefunction
from ...properties.expectation import expectation
from ...runtime import Context
from ...selected.api import Selection
from ...selected.screening import Screener, as_wavefunction
from ...solver import ConvergenceWarning, Result
from .base import Solver
from .callers import (
    COUPLINGS,
    MULTI_STATE_PDFT,
    NEVPT2,
    dense_refusal,
    nearest,
    refuse_dense_methods,
)
from .job import Job
from .nevpt import Intermediates
from .rotation import leading, rotated
from .vector import selected_vector

_LEAST_GAIN = 1e-6  # In hartree. A capped list is replaced only for this, so that CASSCF settles.
_SEED_SIZES = 100, 5000  # A new selection starts from a quarter of the old list, within these.


def _refused(name: str) -> Any:
    def method(*_: Any, **__: Any) -> Any:
        refuse_dense_methods()
        raise dense_refusal(name)

    return method


class SelectedCISolver(Solver):
    """A heat-bath CI solver for PySCF, for active spaces that are too large for `FCISolver`.

    The method is that of Holmes, Tubman and Umrigar, J. Chem. Theory Comput. 12, 3674 (2016),
    without the PT2 correction, so the energy is variational. Each call keeps the determinants of
    `ci0` and adds to them or, at `max_determinants`, exchanges them for better ones. So the energy
    of a CASSCF calculation can only fall. PySCF's NEVPT2 runs on the selected state.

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

    # PySCF then calls states_transform_ci_for_orbital_rotation, which sees all states at once.
    transform_ci_for_orbital_rotation = None
    contract_1e, contract_2e = _refused("contract_1e"), _refused("contract_2e")
    contract_ss, absorb_h1e = _refused("contract_ss"), _refused("absorb_h1e")
    make_hdiag, pspace = _refused("make_hdiag"), _refused("pspace")
    make_rdm123s, gen_linkstr = _refused("make_rdm123s"), _refused("gen_linkstr")
    make_rdm1234, make_rdm1234s = _refused("make_rdm1234"), _refused("make_rdm1234s")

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

    @property
    def nroots(self) -> int:
        """The number of states."""
        refuse_dense_methods(COUPLINGS)  # They ask nothing else of the solver before they fail.
        return self.__dict__.get("nroots", 1)

    @nroots.setter
    def nroots(self, count: int) -> None:
        self.__dict__["nroots"] = count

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

    def states_transform_ci_for_orbital_rotation(
        self, fcivec: Any, norb: int, nelec: Any, u: np.ndarray
    ) -> Any:
        """PySCF's hook for natural orbitals, in which a selected state would fill the whole space.

        NEVPT2 does not depend on the active orbitals, so for it they are rotated back. Otherwise
        this returns None. PySCF then calls `kernel` without `ci0`, and that follows these states.
        """
        if (caller := nearest("pyscf.mcscf.casci", "cas_natorb")) is None:
            raise dense_refusal("transform_ci_for_orbital_rotation")
        if nearest(NEVPT2):
            active = caller["mo_coeff1"][:, caller["ncore"] : caller["nocc"]]
            active[:] = active @ u.T
            return fcivec
        fcivec = getattr(self, "_civec", None) or fcivec  # state_specific_ has the lower ones too.
        remaining = list(fcivec) if isinstance(fcivec, list | tuple) else [fcivec]
        for solver in getattr(self, "fcisolvers", [self]):  # state_average_mix has several.
            own, remaining = remaining[: solver.nroots], remaining[solver.nroots :]
            if isinstance(solver, Solver):
                solver._carried = [_seed(solver._state(x, norb, nelec), u) for x in own]
        return None

    def nevpt_intermediate(self, name: str, norb: int, nelec: Any, fcivec: Any) -> Any:
        """PySCF's hook for the matrices "A16" and "A22" of NEVPT2."""
        if (caller := nearest(NEVPT2)) is None:
            raise InputError("only PySCF's NEVPT2 can call this, since it needs its integrals")
        eri = np.asarray(caller["h2e"]).transpose(0, 2, 1, 3)
        return caller["dms"]["3"].source.matrix(name, np.asarray(caller["h1e"]), eri)

    def _make_dm123(self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None) -> Any:
        """PySCF's hook for the densities of NEVPT2."""
        if nearest(NEVPT2) is None:
            return Solver.make_rdm123(self, fcivec, norb, nelec, reorder=False)
        intermediates = Intermediates(self._state(fcivec, norb, nelec), self.backend)
        dm1, dm2, dm3 = intermediates.densities()
        dm3.source = intermediates
        return dm1, dm2, dm3

    def _lowest_states(self, job: Job) -> Result:
        refuse_dense_methods(*MULTI_STATE_PDFT)  # It would fail only after the whole CASSCF.
        start = _start(job.guesses) if job.guesses else None
        result = self._selected(job, start)
        if start is None or self.max_determinants is None:
            return result
        old = start.determinants
        if len(old) <= self.max_determinants and old not in result.determinants:
            with suppress(InputError):  # The old list may lack the states that are now wanted.
                relaxed = job.solve(old, start.vectors)
                if (relaxed.energies - result.energies).mean() < _LEAST_GAIN:
                    return relaxed
        return result

    def _selected(self, job: Job, start: Wavefunction | None) -> Result:
        is_capped = self.max_determinants is not None
        selection = Selection(
            Screener(job.ints),
            Context.of(None),
            epsilon=self.epsilon,
            nroots=job.request.nroots,
            start=None if is_capped else start,
            max_determinants=self.max_determinants,
            spin_complete=False,
            spin=job.request.spin,
            irrep=job.request.irrep,
            search=job.search,
            tol=job.residual_for(fci_size(job.ints.norb, nelec_of(job.ints))),
            backend=job.backend,
        )
        if is_capped and start is not None and not job.search:
            # A selection never drops the determinants of its `start`, which would fill the cap for
            # good while the orbitals or the geometry change. Given this way, they are a guess.
            selection.start, selection.guess = as_wavefunction(start, "ci0")
        with warnings.catch_warnings():
            # PySCF's solvers report that in `converged`.
            warnings.simplefilter("ignore", ConvergenceWarning)
            if not job.search:  # CASSCF would repeat each doubt in every iteration.
                warnings.simplefilter("ignore", UserWarning)
            return selection.result(None, None)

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
        is_listed = getattr(fcivec, "determinants", None) is not None
        if np.isscalar(fcivec) and nearest(NEVPT2):  # It took one coefficient for one root.
            raise InputError(
                "PySCF's NEVPT2 does not work after state_specific_; run a CASCI with nroots in "
                "the final orbitals, and pass root= to NEVPT"
            )
        if not is_listed and np.size(fcivec) != fci_size(norb, self._electrons(norb, nelec)):
            refuse_dense_methods()
            raise InputError(
                "the CI vector is not dense and has no list of determinants, which PySCF's "
                "checkpoint file does not keep; set mc.ci = None to restart from the orbitals "
                "alone, or pass as ci0 a file from gpuci.write_determinants(path, "
                "mc.ci.determinants, vectors=mc.ci)"
            )
        return super()._state(fcivec, norb, nelec)


def _seed(state: CIVector, orbitals: np.ndarray) -> CIVector:
    """Enough of the state, in other orbitals, for a selection to find it again."""
    return leading(rotated(state, orbitals), int(np.clip(len(state.dets) // 4, *_SEED_SIZES)))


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
