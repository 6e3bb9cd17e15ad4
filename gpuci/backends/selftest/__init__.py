"""The self-test, which compares each operation of a backend with the numpy backend's."""

from typing import Any

import numpy as np

from ...runtime import progress
from ...runtime.checks import on_host
from ..numpy import NumpyBackend
from ..pieces import dense_products, small_pieces
from ..protocol import Backend
from .checks import CHECKS, Check
from .problems import Problem, problems

_TOLERANCE = 1e-11  # The error allowed, relative to the largest expected value or to 1.


def run_self_test(backend: Backend, *, quick: bool = False) -> list[tuple[str, bool, str]]:
    """Return (name, passed, detail) for each check. `quick` tries one real, restricted problem."""
    cases, report = list(problems(quick)), progress.reporter("testing the backend")
    outcomes = []
    for name, check in CHECKS.items():
        with progress.listening(None):
            outcomes.append((name, *_run(check, backend, cases)))
        report(len(outcomes) / len(CHECKS))
    return outcomes


def _run(check: Check, backend: Backend, cases: list[Problem]) -> tuple[bool, str]:
    reference, worst, compared = NumpyBackend(), 0.0, 0
    for problem in cases:
        try:
            expected = list(check(reference, problem))
            with backend.scope(), small_pieces(problem.in_pieces), dense_products(problem.is_dense):
                found = [on_host(array) for array in check(backend, problem)]
            errors = [_error(*pair) for pair in zip(found, expected, strict=True)]
        except Exception as error:  # A broken device can raise anything, and that is the result.
            return False, f"{problem.name}: {type(error).__name__}: {error}"
        for error_size in errors:
            if not error_size <= _TOLERANCE:
                return False, f"{problem.name}: differs from NumPy by {error_size:.1e}"
        worst, compared = max([worst, *errors]), compared + bool(errors)
    return True, f"{compared} problem{'s' * (compared != 1)}, largest difference {worst:.0e}"


def _error(found: Any, expected: Any) -> float:
    found, expected = np.asarray(found), np.asarray(expected)
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        raise TypeError(f"{found.dtype}{found.shape} instead of {expected.dtype}{expected.shape}")
    if expected.dtype.kind not in "fc":
        return float(np.any(found != expected))
    return float(np.abs(found - expected).max(initial=0) / np.abs(expected).max(initial=1))
