"""`solve`: the checks of a caller's options, and the warnings about the outcome."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..checkpoint.fingerprint import space_digest
from ..checkpoint.store import CheckpointSlot, Keeper, open_store
from ..determinants import Determinants, ProductSpace
from ..errors import InputError
from ..hamiltonian import Hamiltonian
from ..runtime.checks import as_instance, as_integer, as_numbers, as_real
from ..runtime.communicator import Communicator
from .driver import lowest_states
from .request import DEFAULT_ITERATIONS, DEFAULT_TOLERANCE, Request
from .result import ConvergenceWarning, Iteration, Result, SplitResult
from .resuming import identify_solve


def solve(
    hamiltonian: Hamiltonian,
    *,
    nroots: int = 1,
    spin: float | None = None,
    irrep: int | None = None,
    guess: Any = None,
    tol: float = DEFAULT_TOLERANCE,
    max_iterations: int = DEFAULT_ITERATIONS,
    max_memory: float | None = None,
    callback: Callable[[Iteration], object] | None = None,
    checkpoint: Keeper | None = None,
) -> Result:
    """The lowest states of any spin and symmetry, counted with multiplicity.

    Parameters
    ----------
    hamiltonian
        The Hamiltonian.
    nroots
        The number of states.
    spin
        Only states of this total spin S: 0, 0.5, 1, ...
    irrep
        Only states of this irrep, numbered as in the integrals' `orbsym`.
    guess
        A start: vectors (N,) or (k, N), or an earlier `Result` on any determinants.
        Lower states are still looked for. With a `comm`, the rank's own rows are enough.
    tol
        The largest residual norm |Hc − Ec|. The error in E is about its square over the gap
        to the next state, so the solver goes further where that gap is small.
    max_iterations
        The most steps of one iteration. The search runs a few in each sector.
    max_memory
        Bytes for the vectors and any stored matrix. By default, what is available.
    callback
        Called after each step with its `.number`, `.energies` and `.residuals`.
    checkpoint
        A `gpuci.Checkpoint`, to save the work in and to resume from.

    Warns
    -----
    UserWarning
        With each of the result's `notes`.
    ConvergenceWarning
        If a root did not converge. The result is still returned.
    """
    as_instance(hamiltonian, Hamiltonian, "hamiltonian")
    with hamiltonian._comm.collective("solve"):
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {type(callback).__name__}")
        if as_real(tol, "tol") <= 0:
            raise InputError(f"tol must be positive, not {tol}")
        request = Request(
            nroots=as_integer(nroots, "nroots", minimum=1),
            spin=None if spin is None else as_real(spin, "spin", minimum=0),
            irrep=None if irrep is None else as_integer(irrep, "irrep", minimum=-(2**62)),
            guess=None if guess is None else _as_guess(guess, hamiltonian),
            tol=float(tol),
            max_iterations=as_integer(max_iterations, "max_iterations", minimum=1),
            max_memory=None if max_memory is None else as_real(max_memory, "max_memory", minimum=0),
            callback=callback,
        )
        _check_agreement(request, hamiltonian._comm)
        identify = partial(identify_solve, hamiltonian, request)
        with open_store(checkpoint, identify, hamiltonian._comm) as store:
            page = CheckpointSlot(store, "solve", whole=True) if store else None
            result = lowest_states(hamiltonian, replace(request, page=page))
        for note in result.notes:
            warnings.warn(note, UserWarning, stacklevel=2)
        if not result.converged.all():
            warnings.warn(_not_converged(result, request), ConvergenceWarning, stacklevel=2)
    return result


def _as_guess(guess: Any, hamiltonian: Hamiltonian) -> np.ndarray:
    dets, own, comm = hamiltonian.determinants, hamiltonian.rows, hamiltonian._comm
    if hasattr(guess, "determinants") and hasattr(guess, "vectors"):
        fits = _is_same_space(guess.determinants, dets)
        if isinstance(guess, SplitResult) and (
            guess._comm is not comm or comm.any(not fits or guess.rows != own)
        ):
            guess = guess.gather()
        vectors = np.atleast_2d(as_numbers(guess.vectors, "guess"))
        if not fits:
            rows, known = dets.index(guess.determinants) - own.start, vectors
            inside = (rows >= 0) & (rows < len(own))
            vectors = np.zeros((len(known), len(own)), known.dtype)
            vectors[:, rows[inside]] = known[:, inside]
    else:
        vectors = np.atleast_2d(as_numbers(guess, "guess"))
        are_own = not comm.any(vectors.shape[1:] != (len(own),))
        if isinstance(dets, ProductSpace) and not are_own:
            as_matrix = len(dets.alpha_strings), len(dets.beta_strings)
            if vectors.shape[-2:] == as_matrix:  # As PySCF holds them.
                vectors = vectors.reshape(-1, len(dets))
    if vectors.ndim != 2 or vectors.shape[1] not in (len(dets), len(own)):
        shapes = f"({len(dets)},) or (k, {len(dets)})"
        if comm.size > 1:
            shapes += f", or (k, {len(own)}) for this rank's rows"
        raise InputError(f"guess must have shape {shapes}, not {vectors.shape}")
    if vectors.shape[1] != len(own):
        vectors = vectors[:, own.start : own.stop]
    if not comm.any(vectors.any()):
        raise InputError("guess is zero on every determinant of the space")
    return vectors


def _is_same_space(other: Any, dets: Determinants) -> bool:
    if other is dets or not isinstance(other, Determinants):
        return other is dets
    return len(other) == len(dets) and space_digest(other) == space_digest(dets)


def _check_agreement(request: Request, comm: Communicator) -> None:
    if comm.size == 1:
        return
    names = ("nroots", "spin", "irrep", "tol", "max_iterations")
    options = {name: getattr(request, name) for name in names}
    options["guess"] = None if request.guess is None else len(request.guess)
    everyone = comm.allgather(
        np.array([np.inf if x is None else x for x in options.values()], float)
    )
    for name, values in zip(options, everyone.T, strict=True):
        if (values != values[0]).any():
            raise InputError(f"the ranks differ in {name}; pass the same options on all of them")


def _not_converged(result: Result, request: Request) -> str:
    count = f"{np.count_nonzero(~result.converged)} of {request.nroots} roots"
    if result.residuals.max() <= request.tol:
        return f"{count} did not converge: lower states were not ruled out; raise max_iterations"
    return (
        f"{count} did not converge: the largest residual is {result.residuals.max():.1e}, above "
        f"tol={request.tol:g}; raise max_iterations or tol, or pass this result as guess"
    )
