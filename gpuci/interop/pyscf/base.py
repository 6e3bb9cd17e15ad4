"""From a call of `kernel`, with PySCF's many ways to set an option, to the states it asks for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pyscf.fci import direct_spin1, spin_op
from pyscf.lib import logger

from ...determinants import CIVector, Determinants
from ...determinants.configurations import fci_size
from ...errors import InputError
from ...integrals.integrals import Integrals, nelec_of
from ...properties.rdm import rdm1, rdm12
from ...runtime.checks import as_electrons, as_integer, as_numbers, as_real
from ...solver import Request, Result
from ..options import residual_tolerance, solve_in_space, spin_of, spin_square_of, step_limit
from . import symmetry
from .symmetry import Symmetry, SymmetryError
from .vector import full_space

Pair = tuple[np.ndarray, np.ndarray]

_rdm1_by_spin, _rdm12_by_spin = partial(rdm1, by_spin=True), partial(rdm12, by_spin=True)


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
        state = self._state(fcivec, norb, nelec)
        square = spin_square_of(state.dets, state.vector, self.backend)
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
        size = fci_size(norb, nelec)
        if vector.size != size:
            raise InputError(
                f"the CI vector has {vector.size:,} entries, but nelec={nelec} in {norb} orbitals "
                f"has {size:,} determinants; if it is from another active space, set mc.ci = None"
            )
        return CIVector(full_space(norb, nelec), vector.ravel())

    def _density(self, function: Any, bra: Any, ket: Any, norb: int, nelec: Any) -> Any:
        right = self._state(ket, norb, nelec)
        left = right if bra is ket else self._state(bra, norb, nelec)
        options = {"bra": left.vector, "bra_dets": left.dets, "backend": self.backend}
        return function(right.dets, right.vector, **options)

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


@dataclass(frozen=True, eq=False)
class Job:
    """The problem of one call of `kernel`.

    Attributes
    ----------
    guesses
        The states of `ci0`. They are followed if there is one for each root.
    request
        The number of roots, their spin and irrep, and the limit on iterations.
    tol, residual
        The tolerance on the energy, in hartree, and on the residual norm if the user set one.
    max_memory
        In megabytes.
    """

    ints: Integrals
    guesses: list[CIVector]
    request: Request
    tol: float
    residual: float | None
    max_memory: float | None
    backend: str

    @property
    def search(self) -> bool:
        """Whether to look for the lowest states, instead of following `guesses`."""
        return len(self.guesses) < self.request.nroots

    def residual_for(self, size: int) -> float:
        """The residual norm at which to stop, in a space of `size` determinants."""
        return self.residual or residual_tolerance(self.tol, size)

    def solve(self, dets: Determinants, guess: np.ndarray | None) -> Result:
        """The states within a fixed space."""
        tol = self.residual_for(len(dets))
        request = replace(self.request, guess=guess, search=self.search, tol=tol)
        return solve_in_space(self.ints, dets, self.backend, self.max_memory, request)


class Solver(Densities):
    """A subclass finds the states of a `Job`, and says how a `ci` array holds one.

    PySCF's mixins rebuild a solver from its `__dict__`, so there are no slots.
    """

    _keys: ClassVar[set[str]] = {"backend", "conv_tol_residual"}
    _logged: tuple[str, ...] = ("backend", "conv_tol", "max_cycle", "nroots", "spin", "wfnsym")
    max_cycle = 500
    ci: Any

    def __init__(self, mol: Any = None, *, backend: str = "auto") -> None:
        super().__init__(mol)
        self.backend = backend

    def dump_flags(self, verbose: Any = None) -> "Solver":
        log = logger.new_logger(self, verbose)
        log.info("******** %s ********", type(self))
        for name in self._logged:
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

        norb, nelec = ints.norb, nelec_of(ints)
        nroots = as_integer(option("nroots"), "nroots", minimum=1)
        guesses, spin = self._guesses(ci0, norb, nelec), self._target_spin(ints)
        request = Request(nroots=nroots, spin=spin, max_iterations=step_limit(option("max_cycle")))
        wanted = self._symmetry(ints, guesses, option("orbsym"), option("wfnsym"))
        # After a change of spin or wfnsym, PySCF still passes the states of the last run.
        guesses = [state for state in guesses if self._is_wanted(state, spin, wanted)]
        limits = option("tol", "conv_tol"), self.conv_tol_residual, option("max_memory")
        result = _states_of(wanted, find, Job(ints, guesses, request, *limits, self.backend))
        energies = result.energies + as_real(options.get("ecore", 0), "ecore")
        vectors = [self._as_ci(result.determinants, vector) for vector in result.vectors]
        self.norb, self.nelec = norb, nelec
        self.converged = result.converged if nroots > 1 else bool(result.converged[0])
        self.eci, self.ci = (energies, vectors) if nroots > 1 else (energies[0], vectors[0])
        log = logger.new_logger(self, options.get("verbose"))
        facts = result.backend, len(result.determinants), result.iterations, result.residuals.max()
        log.debug("gpuci (%s): %d determinants, %d steps, residual %.1e", *facts)
        return self.eci, self.ci

    def _is_wanted(self, state: CIVector, spin: float | None, wanted: Symmetry | None) -> bool:
        if wanted and symmetry.leading_irrep(wanted.orbsym, state) != wanted.irrep:
            return False
        if spin is None:
            return True
        square = spin_square_of(state.dets, state.vector, self.backend)
        return bool(abs(square / np.linalg.norm(state.vector) ** 2 - spin * (spin + 1)) < 1)

    def _target_spin(self, ints: Integrals) -> float | None:
        """The S that `fix_spin_` asks for. PySCF lifts it by setting the penalty to zero."""
        if not getattr(self, "ss_penalty", 0):
            return None
        if ints.kind != "restricted":
            raise InputError("fix_spin_ needs the same orbitals for both spins, as in CASCI")
        up, down = nelec_of(ints)
        if self.ss_value is None:
            return abs(up - down) / 2
        spin = spin_of(as_real(self.ss_value, "ss"))
        if spin is None:
            raise InputError(
                f"ss={self.ss_value} in fix_spin_ is not S(S+1): it is 0 for a singlet, 0.75 for "
                "a doublet, 2 for a triplet, 3.75 for a quartet, 6 for a quintet"
            )
        if 2 * spin not in range(abs(up - down), min(up + down, 2 * ints.norb - up - down) + 1, 2):
            raise InputError(
                f"ss={self.ss_value} in fix_spin_ means S={spin:g}, which is impossible with "
                f"nelec={ints.nelec} in {ints.norb} orbitals"
            )
        return spin

    def _symmetry(self, ints: Integrals, ci0: list, orbsym: Any, wfnsym: Any) -> Symmetry | None:
        """The wanted irrep, wherever PySCF's own solver would keep to one."""
        group = self._group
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
        elif ci0:
            wfnsym = symmetry.leading_irrep(orbsym, ci0[0])
            if is_linear:
                wfnsym += 5 * symmetry.AxialMomentum(ints, orbsym, self.backend).of(ci0[0])
        else:
            wfnsym = symmetry.open_shell_irrep(orbsym, nelec_of(ints), is_linear)
        return Symmetry(orbsym, wfnsym, is_linear)

    def _guesses(self, ci0: Any, norb: int, nelec: tuple[int, int]) -> list[CIVector]:
        ci0 = ci0() if callable(ci0) else ci0
        if isinstance(ci0, np.ndarray):
            size = fci_size(norb, nelec)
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
    """The states of the wanted symmetry. As in PySCF, there are fewer if the space has no more."""
    ints, request = job.ints, job.request
    orbsym, irrep = (wanted.orbsym, wanted.irrep) if wanted else (np.zeros(ints.norb, int), 0)
    count = symmetry.state_count(orbsym, irrep, nelec_of(ints), request.spin)
    nroots = min(request.nroots, count)

    def lowest(nroots: int) -> Result:
        return find(replace(job, ints=ints, request=replace(request, nroots=nroots)))

    if wanted is None:
        return lowest(nroots)
    if (labelled := symmetry.symmetrized(ints, orbsym)) is None:
        raise SymmetryError(
            f"the integrals do not have the symmetry of orbsym={orbsym.tolist()}; if the "
            "active orbitals were changed or reordered, set the solver's orbsym to None"
        )
    has_momentum = wanted.is_linear and symmetry.has_momentum(orbsym)
    if not count or (wanted.is_linear and wanted.wfnsym > 9 and not has_momentum):
        spin = "" if request.spin is None else f" and S={request.spin:g}"
        raise SymmetryError(f"the active space has no state with wfnsym={wanted.wfnsym}{spin}")
    ints, request = labelled, replace(request, irrep=irrep + 1)
    if not has_momentum:
        return lowest(nroots)
    momentum = symmetry.AxialMomentum(ints, orbsym, job.backend)
    return symmetry.states_with_momentum(lowest, momentum, wanted.wfnsym, range(nroots, count))
