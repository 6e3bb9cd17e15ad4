"""Total spin in the solver: which S can be asked for, and states of pure spin within a level."""

from itertools import pairwise

import numpy as np

from ..backends import Array
from ..errors import InputError, Message, Remedy
from ..hamiltonian import Hamiltonian, SpaceOperator, SpinSquare, make_spin_operator, operator_of
from .problem import Eigenpairs, SectorProblem
from .request import DEGENERATE, Request

_COMMUTES = 1e-7  # H and S² commute if |[H, S²]c| is below this fraction of |H S² c|.
_PURE = 1e-3  # A state counts as pure up to this norm of (S² − ⟨S²⟩)c.
_SPIN_WEIGHT = 1e-3  # This is far above DEGENERATE, so that spin decides and energy breaks ties.


def spin_operator(hamiltonian: Hamiltonian, request: Request) -> SpinSquare | None:
    """Return S², or None if the integrals do not define it and nothing needs it."""
    ints, dets, spin = hamiltonian.integrals, hamiltonian.determinants, request.spin
    if ints.kind != "restricted" and ints.overlap is None:
        if spin is None and request.penalty is None:
            return None
        raise InputError(
            "spin cannot be chosen with spinors, which do not conserve it"
            if ints.kind == "spinor"
            else "spin needs the α–β overlap of unrestricted orbitals; pass overlap= to Integrals"
        )
    spin_square = make_spin_operator(operator_of(hamiltonian), ints.overlap)
    if spin is not None:
        require_possible_spin(spin, spin_square.spins, f"nelec={dets.nelec} in this space")
    return spin_square


def require_possible_spin(spin: float, possible: np.ndarray, where: str) -> None:
    if spin not in possible:
        template = (
            "{spin:g} is impossible with {}: S can be {} (spin is S, not 2S or the multiplicity)"
        )
        raise InputError(Message(template, where, ", ".join(f"{s:g}" for s in possible), spin=spin))


def check_spin(
    hamiltonian: Hamiltonian, spin_square: SpinSquare | None, spin: float | None
) -> None:
    """Refuse a spin unless H commutes with S² in the space."""
    if spin is None or spin_square is None:
        return
    if hamiltonian.integrals.kind == "restricted":
        if not spin_square.complete:
            template = (
                "the determinants are not spin-complete, so no state has a pure spin; use {}, "
                "which adds the missing ones, or solve without spin"
            )
            raise InputError(Message(template, Remedy.SPIN_COMPLETE))
    elif not (spin_square.complete and _commutes(operator_of(hamiltonian), spin_square)):
        raise InputError(
            "with these unrestricted integrals no state has a pure spin: that needs the full "
            "space, α and β orbitals with the same span, and no field that acts on spin"
        )


def _commutes(operator: SpaceOperator, spin_square: SpinSquare) -> bool:
    comm = operator.comm
    noise = np.random.default_rng(comm.rank).normal(size=(1, len(operator.rows)))
    row = operator.backend.to_device(noise.astype(operator.dtype))
    one, other = operator.apply(spin_square.apply(row)), spin_square.apply(operator.apply(row))
    error, scale = (comm.max(float(abs(x).max()) if x.size else 0.0) for x in (one - other, one))
    return bool(error <= _COMMUTES * scale)


def has_spin(problem: SectorProblem, states: Eigenpairs, spin: float) -> bool:
    """Whether every state has this spin, as far as its convergence lets one tell."""
    for k in range(len(states.values)):
        row = states.vectors[k : k + 1]
        excess = problem.apply_spin(row, -spin * (spin + 1))
        if problem.algebra.overlaps(excess, excess).item().real > _PURE**2:
            return False
    return True


def with_pure_spin(problem: SectorProblem, states: Eigenpairs, unit: float) -> Eigenpairs:
    """Rotate the states of each degenerate level, in place, to eigenvectors of S²."""
    gaps = states.values[1:] - states.values[:-1]
    edges = [0, *np.flatnonzero(gaps > DEGENERATE * unit) + 1, len(states.values)]
    levels = [slice(a, b) for a, b in pairwise(edges) if b - a > 1]
    if not levels or problem.spin_square is None or len(problem.spins) == 1:
        return states
    values, residuals = states.values.copy(), states.residuals.copy()
    for level in levels:
        vectors = states.vectors[level]
        is_closed = _rotate(problem, vectors, (values[level] - values[level.start]) / unit)
        if not is_closed and problem.spin_square.complete and problem.is_spin_free:
            _project(problem, vectors)
            _orthogonalise(problem, states.vectors, level)
        mixed = problem.measured(vectors)
        values[level], residuals[level] = mixed.values, mixed.residuals
    return Eigenpairs(values, states.vectors, residuals)


def _rotate(problem: SectorProblem, vectors: Array, energies: np.ndarray) -> bool:
    """Diagonalise S² among the rows. Return False if it leads out of their span."""
    algebra, images = problem.algebra, problem.apply_spin(vectors)
    matrix = algebra.overlaps(vectors, images)
    leak = np.trace(algebra.overlaps(images, images)).real - np.sum(np.abs(matrix) ** 2)
    rotation = problem.comm.eigh(np.diag(energies) + _SPIN_WEIGHT * matrix)[1]
    algebra.combine(rotation.T, vectors, vectors)
    return bool(leak < _PURE**2)


def _project(problem: SectorProblem, vectors: Array) -> None:
    """Replace rows that span part of a level by as many orthonormal states of pure spin."""
    algebra, count = problem.algebra, len(vectors)
    pure, taken = problem.backend.xp.empty((2 * count, problem.size), problem.dtype), 0
    for spin in problem.spins:
        parts = vectors.copy()
        problem.project(parts, spin)
        weights, directions = problem.comm.eigh(algebra.overlaps(parts, parts))
        # The weights of all spins add up to `count`, so enough of them pass this mark.
        chosen = np.flatnonzero(weights > 0.5 / (count * len(problem.spins)))[::-1][: count - taken]
        if len(chosen):
            mixing = directions[:, chosen] / weights[chosen] ** 0.5
            algebra.combine(mixing.T, parts, pure[taken : taken + len(chosen)])
            taken += len(chosen)
    vectors[:] = pure[:count]


def _orthogonalise(problem: SectorProblem, vectors: Array, level: slice) -> None:
    """Remove from a level's rows the traces of the other rows that projecting has brought in."""
    weights = -problem.algebra.overlaps(vectors, vectors[level]).T
    weights[:, level] = np.eye(len(weights))
    problem.algebra.combine(weights, vectors, vectors[level])
