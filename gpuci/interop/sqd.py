"""An eigensolver for `qiskit_addon_sqd.fermion.diagonalize_fermionic_hamiltonian`."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..determinants import ProductSpace, product_space
from ..determinants.strings import to_integers
from ..errors import InputError
from ..integrals import Integrals
from ..properties.rdm import rdm1, rdm12
from ..runtime.checks import as_electrons, as_real
from ..solver import ConvergenceWarning, Penalty, Request, Result
from .options import (
    require_extra,
    residual_tolerance,
    solve_in_space,
    spin_of,
    spin_square_of,
    step_limit,
)

require_extra("qiskit_addon_sqd", "sqd")

from qiskit_addon_sqd.fermion import SCIResult, SCIState  # noqa: E402

__all__ = ["solve_sci_batch"]

# These steer PySCF's iteration, and have no bearing on the answer.
_IGNORED = {"davidson_only", "lindep", "max_space", "pspace_size", "verbose"}
# With a penalty, ⟨H⟩ is not stationary: its error is of first order in the residual.
_PENALISED_RESIDUAL = 1e-7


def solve_sci_batch(
    ci_strings: Iterable[tuple[Any, Any]],
    one_body_tensor: np.ndarray,
    two_body_tensor: np.ndarray,
    norb: int,
    nelec: tuple[int, int],
    *,
    spin_sq: float | None = None,
    shift: float = 0.1,
    tol: float = 1e-10,
    max_cycle: int = 1000,
    max_memory: float | None = None,
    backend: str = "auto",
    **ignored: Any,
) -> list[SCIResult]:
    """Find the lowest state in each subspace, as the `sci_solver` of Qiskit's SQD add-on.

    Parameters
    ----------
    ci_strings
        A pair (α strings, β strings) for each subspace, which is the product of the two.
    one_body_tensor
        The one-electron integrals h[p,q].
    two_body_tensor
        The two-electron integrals (pq|rs).
    norb
        The number of orbitals.
    nelec
        The numbers of α and of β electrons.
    spin_sq
        The value of S(S+1) to favour, with the same penalty as the add-on's own solver. The
        subspace is not enlarged, and the energy is ⟨H⟩ without the penalty. By default there is
        no penalty.
    shift
        The strength of that penalty, in hartree. The default is 0.1.
    tol
        The tolerance on the energy, in hartree. The default is 1e-10.
    max_cycle
        The most Davidson iterations in each symmetry sector. The default is 1000.
    max_memory
        The memory to aim for, in megabytes. By default it is most of what is available.
    backend
        "auto" (the default), "cuda", "native" or "numpy".
    **ignored
        PySCF's `davidson_only`, `lindep`, `max_space`, `pspace_size` and `verbose` are accepted,
        and have no effect.

    Returns
    -------
    list of qiskit_addon_sqd.fermion.SCIResult
        For each subspace, the energy, the state, its orbital occupancies and density matrices.

    Raises
    ------
    InputError
        If an option is unknown, a subspace is empty, or the strings or integrals do not match
        `norb` and `nelec`.

    Warns
    -----
    ConvergenceWarning
        If `max_cycle` iterations were too few. The result is still returned.

    Examples
    --------
    >>> from gpuci import hubbard
    >>> from gpuci.interop.sqd import solve_sci_batch
    >>> ints, strings = hubbard(2, u=3.0), [0b01, 0b10]
    >>> [result] = solve_sci_batch([(strings, strings)], ints.h1, ints.eri, 2, (1, 1))
    >>> round(result.energy, 6)
    -1.0
    """
    if unknown := sorted(set(ignored) - _IGNORED):
        raise InputError(f"solve_sci_batch has no option {', '.join(unknown)}")
    ints = Integrals(one_body_tensor, two_body_tensor)
    if ints.norb != norb:
        raise InputError(f"norb={norb}, but one_body_tensor has {ints.norb} orbitals")
    nelec = as_electrons(nelec, norb)
    penalty = None if spin_sq is None else _penalty(spin_sq, shift, nelec)
    request = Request(penalty=penalty, max_iterations=step_limit(max_cycle))
    results = []
    for number, pair in enumerate(ci_strings):
        space = _subspace(pair, ints.norb, nelec, f"ci_strings[{number}]")
        residual = residual_tolerance(tol, len(space))
        residual = min(residual, _PENALISED_RESIDUAL) if penalty else residual
        state = solve_in_space(ints, space, backend, max_memory, replace(request, tol=residual))
        if not state.converged.all():
            message = f"subspace {number} did not converge in max_cycle={max_cycle} steps"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        results.append(_sci_result(space, state, backend))
    return results


@dataclass(frozen=True)
class _State(SCIState):
    """The add-on's state with gpuci's methods, since its own are slow and stop at 63 orbitals."""

    backend: str = field(default="auto", repr=False)

    def rdm(self, rank: int = 1, spin_summed: bool = False) -> Any:
        """The density matrix: summed over spin, or (α, β) or (αα, αβ, ββ)."""
        if rank not in (1, 2):
            return super().rdm(rank, spin_summed)
        state, by_spin = (self._space(), self.amplitudes), not spin_summed
        if rank == 1:
            matrix = rdm1(*state, by_spin=by_spin, backend=self.backend)
        else:
            matrix = rdm12(*state, by_spin=by_spin, backend=self.backend)[1]
        return tuple(matrix) if by_spin else matrix

    def spin_square(self) -> float:
        """⟨S²⟩."""
        return spin_square_of(self._space(), self.amplitudes, self.backend)

    def _space(self) -> ProductSpace:
        return product_space(self.ci_strs_a, self.ci_strs_b, int(self.norb))


def _penalty(spin_sq: float, shift: float, nelec: tuple[int, int]) -> Penalty:
    """The penalty of PySCF's `fix_spin_`: linear in S² for the lowest spin, else quadratic."""
    target = as_real(spin_sq, "spin_sq", minimum=0)
    if spin_of(target) is None:
        message = f"spin_sq={target:g} is not S(S+1), which is 0, 0.75, 2, 3.75, 6, ..."
        warnings.warn(message, UserWarning, stacklevel=3)
    lowest = abs(nelec[0] - nelec[1]) / 2
    squared = target >= lowest * (lowest + 1) + 0.1
    return Penalty(target, as_real(shift, "shift", minimum=0), squared)


def _subspace(pair: Any, norb: int, nelec: tuple[int, int], name: str) -> ProductSpace:
    try:
        alpha, beta = pair
        is_empty = not (len(alpha) and len(beta))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a pair (alpha strings, beta strings); ci_strings is a list of those"
        ) from None
    if is_empty:
        raise InputError(f"{name} is empty: a subspace needs a string of each spin")
    space = product_space(alpha, beta, norb, unique=True)
    if space.nelec != nelec:
        raise InputError(f"the strings of {name} hold {space.nelec} electrons, but nelec={nelec}")
    return space


def _sci_result(space: ProductSpace, result: Result, backend: str) -> SCIResult:
    alpha, beta = (
        np.array(to_integers(strings), np.int64 if space.norb < 64 else object)
        for strings in (space.alpha_strings, space.beta_strings)
    )
    amplitudes = result.vectors[0].reshape(len(alpha), len(beta))
    dm1, dm2 = rdm12(space, amplitudes, backend=backend)
    up, down = rdm1(space, amplitudes, by_spin=True, backend=backend).diagonal(0, 1, 2).real
    state = _State(amplitudes, alpha, beta, space.norb, space.nelec, backend)  # type: ignore[call-arg,arg-type]
    # The add-on turns occupancies into probabilities, so rounding must not take them past 0 or 1.
    occupancies = up.clip(0, 1), down.clip(0, 1)
    return SCIResult(float(result.energies[0]), state, occupancies, rdm1=dm1, rdm2=dm2)
