"""From a call of `kernel`, with PySCF's many ways to set an option, to the states it asks for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from pyscf.lib import logger

from ...determinants import Determinants
from ...determinants.vectors import CIVector
from ...errors import InputError
from ...hamiltonian import Hamiltonian
from ...integrals import Integrals
from ...runtime.checks import as_integer, as_real
from ...solver import Request, Result, lowest_states
from ..options import memory_limit, residual_tolerance, spin_of, step_limit
from . import linear, symmetry
from .densities import Densities, full_size
from .symmetry import Symmetry, SymmetryError


@dataclass(frozen=True, eq=False)
class Job:
    """One call's problem.

    Attributes
    ----------
    guesses
        The states of `ci0`. They are followed if there are `nroots` of them.
    tol, residual
        On the energy; on the residual norm, if the user set that too.
    max_memory
        In megabytes.
    """

    ints: Integrals
    nelec: tuple[int, int]
    nroots: int
    guesses: list[CIVector]
    spin: float | None
    irrep: int | None
    tol: float
    residual: float | None
    max_cycle: int
    max_memory: float | None
    backend: str

    @property
    def search(self) -> bool:
        return len(self.guesses) < self.nroots

    def residual_for(self, size: int) -> float:
        return self.residual or residual_tolerance(self.tol, size)

    def solve(self, dets: Determinants, guess: np.ndarray | None) -> Result:
        """The states within a fixed space."""
        request = Request(
            nroots=self.nroots,
            spin=self.spin,
            irrep=self.irrep,
            guess=guess,
            search=self.search,
            tol=self.residual_for(len(dets)),
            max_iterations=self.max_cycle,
            max_memory=memory_limit(
                self.max_memory, len(dets), self.nroots, self.ints.tables.dtype
            ),
            measure_spin=False,
        )
        return lowest_states(Hamiltonian(self.ints, dets, backend=self.backend), request)


class Solver(Densities):
    """A subclass finds the states of a `Job`, and says how a `ci` array holds one.

    PySCF's mixins rebuild a solver from its `__dict__`, so there are no slots.
    """

    _keys: ClassVar[set[str]] = {"backend", "conv_tol_residual"}
    max_cycle = 500
    ci: Any

    def __init__(self, mol: Any = None, *, backend: str = "auto") -> None:
        super().__init__(mol)
        self.backend = backend

    def dump_flags(self, verbose: Any = None) -> "Solver":
        log = logger.new_logger(self, verbose)
        log.info("******** %s ********", type(self))
        for name in ("backend", "conv_tol", "max_cycle", "nroots", "spin", "wfnsym"):
            log.info("%s = %s", name, getattr(self, name))
        return self

    def kernel(
        self,
        h1e: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        **options: Any,
    ) -> tuple[Any, Any]:
        """(energy, ci), or with several roots (energies, list of ci).

        Without `ci0` these are the lowest states; with it, the states that it leads to. `ecore` is
        added to the energies. `tol`, `max_cycle`, `max_memory`, `nroots`, `orbsym` and `wfnsym`
        override the attributes.
        """
        ints = self._integrals(h1e, eri, norb, nelec)
        return self._run(self._lowest_states, ints, ci0, {"ecore": ecore, **options})

    def guess_wfnsym(
        self,
        norb: int,
        nelec: Any,
        fcivec: Any = None,
        orbsym: Any = None,
        wfnsym: Any = None,
        **_: Any,
    ) -> int:
        """The id of `wfnsym`; else the irrep of `fcivec`; else that of the first determinant.

        For a linear molecule, a vector alone gives its irrep in D2h or C2v.
        """
        if wfnsym is not None:
            return symmetry.irrep_id(self._group, wfnsym)
        orbsym = symmetry.as_orbsym(self.orbsym if orbsym is None else orbsym, norb)
        nelec = self._electrons(norb, nelec)
        if states := self._guesses(fcivec, norb, nelec):
            return symmetry.leading_irrep(orbsym, states[0])
        return symmetry.open_shell_irrep(orbsym, nelec, self._group in symmetry.LINEAR_GROUPS)

    def _lowest_states(self, job: Job) -> Result:
        raise NotImplementedError

    def _as_ci(self, dets: Determinants, vector: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _integrals(self, h1e: Any, eri: Any, norb: int, nelec: Any) -> Integrals:
        ints = Integrals(h1e, eri, nelec=self._electrons(norb, nelec))
        if ints.norb != norb:
            raise InputError(f"norb={norb}, but h1e has {ints.norb} orbitals")
        return ints

    def _run(
        self, find: Callable[[Job], Result], ints: Integrals, ci0: Any, options: dict[str, Any]
    ) -> tuple[Any, Any]:
        def option(name: str, attribute: str | None = None) -> Any:
            value = options.get(name)
            return getattr(self, attribute or name) if value is None else value

        assert ints.nelec is not None
        norb, nelec = ints.norb, ints.nelec
        nroots = as_integer(option("nroots"), "nroots", minimum=1)
        job = Job(
            ints=ints,
            nelec=nelec,
            nroots=nroots,
            guesses=self._guesses(ci0, norb, nelec),
            spin=self._target_spin(ints),
            irrep=None,
            tol=option("tol", "conv_tol"),
            residual=self.conv_tol_residual,
            max_cycle=step_limit(option("max_cycle")),
            max_memory=option("max_memory"),
            backend=self.backend,
        )
        wanted = self._symmetry(job, option("orbsym"), option("wfnsym"))
        # After a change of spin or wfnsym, PySCF still passes the states of the last run.
        job = replace(job, guesses=[x for x in job.guesses if self._is_wanted(x, job.spin, wanted)])
        result = _states_of(wanted, find, job)
        energies = result.energies + as_real(options.get("ecore", 0), "ecore")
        vectors = [self._as_ci(result.determinants, vector) for vector in result.vectors]
        self.norb, self.nelec = norb, nelec
        self.converged = result.converged if nroots > 1 else bool(result.converged[0])
        self.eci, self.ci = (energies, vectors) if nroots > 1 else (energies[0], vectors[0])
        log = logger.new_logger(self, options.get("verbose"))
        log.debug(
            "gpuci (%s): %d determinants, %d steps, residual %.1e",
            *(result.backend, len(result.determinants), result.iterations, result.residuals.max()),
        )
        return self.eci, self.ci

    def _is_wanted(self, state: CIVector, spin: float | None, wanted: Symmetry | None) -> bool:
        if wanted and symmetry.leading_irrep(wanted.orbsym, state) != wanted.irrep:
            return False
        if spin is None:
            return True
        square = self._spin_square(state) / np.linalg.norm(state.vector) ** 2
        return bool(abs(square - spin * (spin + 1)) < 1)

    def _target_spin(self, ints: Integrals) -> float | None:
        """The S that `fix_spin_` asks for. PySCF lifts it by setting the penalty to zero."""
        if not getattr(self, "ss_penalty", 0):
            return None
        if ints.kind != "restricted":
            raise InputError("fix_spin_ needs the same orbitals for both spins, as in CASCI")
        assert ints.nelec is not None
        if self.ss_value is None:
            return abs(ints.nelec[0] - ints.nelec[1]) / 2
        spin = spin_of(as_real(self.ss_value, "ss"))
        if spin is None:
            raise InputError(
                f"ss={self.ss_value} in fix_spin_ is not S(S+1): it is 0 for a singlet, 0.75 for "
                "a doublet, 2 for a triplet, 3.75 for a quartet, 6 for a quintet"
            )
        most = min(sum(ints.nelec), 2 * ints.norb - sum(ints.nelec))
        if 2 * spin not in range(abs(ints.nelec[0] - ints.nelec[1]), most + 1, 2):
            raise InputError(
                f"ss={self.ss_value} in fix_spin_ means S={spin:g}, which is impossible with "
                f"nelec={ints.nelec} in {ints.norb} orbitals"
            )
        return spin

    def _symmetry(self, job: Job, orbsym: Any, wfnsym: Any) -> Symmetry | None:
        """The wanted irrep, wherever PySCF's own solver would keep to one."""
        ints, group = job.ints, self._group
        if orbsym is None or not np.size(orbsym):
            if wfnsym is not None and (group != "C1" or symmetry.irrep_id(group, wfnsym)):
                raise SymmetryError(
                    f"wfnsym={wfnsym!r} needs the orbitals' irreps: build the molecule with "
                    "symmetry=True, or set the solver's orbsym"
                )
            return None
        if wfnsym is None and self.mol is not None and not self.mol.symmetry:
            return None
        orbsym = symmetry.as_orbsym(orbsym, ints.norb)
        is_linear = group in symmetry.LINEAR_GROUPS
        if wfnsym is not None:
            wfnsym = symmetry.irrep_id(group, wfnsym)
        elif job.guesses:
            wfnsym = symmetry.leading_irrep(orbsym, job.guesses[0])
            if is_linear:
                wfnsym += 5 * linear.AxialMomentum(ints, orbsym, job.backend).of(job.guesses[0])
        else:
            wfnsym = symmetry.open_shell_irrep(orbsym, job.nelec, is_linear)
        return Symmetry(orbsym, wfnsym, is_linear)

    def _guesses(self, ci0: Any, norb: int, nelec: tuple[int, int]) -> list[CIVector]:
        ci0 = ci0() if callable(ci0) else ci0
        if isinstance(ci0, np.ndarray):
            size = full_size(norb, nelec)
            is_stack = ci0.ndim > 1 and len(ci0) > 1 and ci0[0].size == size
            ci0 = list(ci0) if is_stack else [ci0]
        # CASSCF passes a flag in place of a state that is not an array.
        rows = [] if ci0 is None or isinstance(ci0, bool) else ci0
        states = [self._state(row, norb, nelec) for row in rows if row is not None]
        return [state for state in states if state.vector.any()]

    @property
    def _group(self) -> str | None:
        return getattr(self.mol, "groupname", None)


def _states_of(wanted: Symmetry | None, find: Callable[[Job], Result], job: Job) -> Result:
    """Like PySCF, this gives fewer roots than were asked for if there are no more."""
    nelec = job.nelec
    if wanted is None:
        count = symmetry.state_count(np.zeros(job.ints.norb, int), 0, nelec, job.spin)
        return find(replace(job, nroots=min(job.nroots, count)))
    ints = symmetry.symmetrized(job.ints, wanted.orbsym)
    if ints is None:
        raise SymmetryError(
            f"the integrals do not have the symmetry of orbsym={wanted.orbsym.tolist()}; if the "
            "active orbitals were changed or reordered, set the solver's orbsym to None"
        )
    count = symmetry.state_count(wanted.orbsym, wanted.irrep, nelec, job.spin)
    if not count or (wanted.is_linear and wanted.wfnsym > 9 and not linear.may_mix(wanted.orbsym)):
        spin = "" if job.spin is None else f" and S={job.spin:g}"
        raise SymmetryError(f"the active space has no state with wfnsym={wanted.wfnsym}{spin}")
    job = replace(job, ints=ints, irrep=wanted.irrep + 1, nroots=min(job.nroots, count))
    if not (wanted.is_linear and linear.may_mix(wanted.orbsym)):
        return find(job)
    return linear.states_with_momentum(
        lambda nroots: find(replace(job, nroots=nroots)),
        linear.AxialMomentum(ints, wanted.orbsym, job.backend),
        wanted.wfnsym,
        range(job.nroots, count),
    )
