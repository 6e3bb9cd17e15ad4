"""PySCF's solver options, which Qiskit's SQD add-on shares, in the solver's terms."""

import math
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..errors import InputError
from ..runtime.checks import as_integer, as_real
from ..solver import estimate_memory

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
    if as_real(tol, "tol") <= 0:
        raise InputError(f"tol must be positive, not {tol}")
    residual = math.sqrt(tol)
    return min(residual, max(residual / 300, 1e-10)) if size <= _CHEAP else residual


def step_limit(max_cycle: Any) -> int:
    return max(1, as_integer(max_cycle, "max_cycle"))


def memory_limit(megabytes: Any, size: int, nroots: int, dtype: np.dtype) -> float | None:
    """Bytes. To PySCF the limit is advice, so it shrinks the subspace but refuses no job."""
    if megabytes is None:
        return None
    return max(1e6 * as_real(megabytes, "max_memory"), 2 * estimate_memory(size, nroots, dtype)[0])


def spin_of(square: float) -> float | None:
    """S, if `square` is S(S+1)."""
    spin = round(math.sqrt(1 + 4 * max(square, 0)) - 1) / 2
    return spin if abs(spin * (spin + 1) - square) < 1e-6 else None
