"""PySCF's solver options, which Qiskit's SQD add-on shares, in the solver's terms."""

import math
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..backends import select_backend
from ..determinants import Determinants
from ..hamiltonian import Hamiltonian, SpinSquare
from ..integrals import Integrals
from ..runtime import Context, as_integer, as_real
from ..solver import Request, Result, SolveSize, lowest_states
from ..solver.request import as_tolerance

_CHEAP = 100_000  # Determinants up to which a few more steps go unnoticed.


def require_extra(module: str, extra: str) -> None:
    if find_spec(module) is None:
        raise ModuleNotFoundError(
            f"gpuci.interop.{extra} needs {module}; in a clone of gpuci, run "
            f"pip install '.[{extra}]'",
            name=module,
        )


def residual_tolerance(tol: Any, size: int) -> float:
    """The residual norm for a tolerance on the energy.

    PySCF stops at √tol, but solves small spaces exactly. Densities and gradients are only as
    accurate as the residual, so those are taken further here too.
    """
    residual = math.sqrt(as_tolerance(tol))
    return min(residual, max(residual / 300, 1e-10)) if size <= _CHEAP else residual


def step_limit(max_cycle: Any) -> int:
    return max(1, as_integer(max_cycle, "max_cycle"))


def solve_in_space(
    ints: Integrals, dets: Determinants, backend: str, megabytes: Any, request: Request
) -> Result:
    """The states that `request` asks for, without their ⟨S²⟩.

    PySCF takes its memory limit as advice, so `megabytes` shrinks the Davidson subspace but
    refuses no job.
    """
    limit = None
    if megabytes is not None:
        least = (
            2 * SolveSize(len(dets), len(dets), request.nroots, ints.tables.dtype.itemsize).least
        )
        limit = max(1e6 * as_real(megabytes, "max_memory"), least)
    request = replace(request, measure_spin=False)
    return lowest_states(
        Hamiltonian(ints, dets, backend=backend), request, Context(max_bytes=limit)
    )


def spin_square_of(dets: Determinants, vector: np.ndarray, backend: str) -> float:
    """⟨vector|S²|vector⟩."""
    chosen = select_backend(backend)
    with chosen.scope():
        return float(SpinSquare(chosen, dets).expectations(vector.reshape(1, -1))[0])


def spin_of(square: float) -> float | None:
    """S, if `square` is S(S+1)."""
    spin = round(math.sqrt(1 + 4 * max(square, 0)) - 1) / 2
    return spin if abs(spin * (spin + 1) - square) < 1e-6 else None
