"""Everything that can be asked of the solver, including what only the plug-ins ask."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..runtime import as_real
from .criteria import DEGENERATE
from .result import Iteration

DEFAULT_TOLERANCE = 1e-5
DEFAULT_ITERATIONS = 2000


@dataclass(frozen=True)
class Penalty:
    """strength·(S² − target), or its square, added to H in any space, spin-complete or not."""

    target: float
    strength: float
    squared: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The checked options of `solve`, and a few more.

    Attributes
    ----------
    guess
        (k, len(hamiltonian.rows)) on the host. Rows need not be orthonormal, nor k equal
        to `nroots`.
    search
        False follows the states of `guess`, and looks for no lower ones elsewhere.
    penalty
        An alternative to `spin`. The energies that come back are ⟨H⟩ without it.
    unit
        The `energy_unit` of the integrals, which the driver fills in.
    measure_spin
        False leaves `spin_square` NaN, which saves a product with S².
    """

    nroots: int = 1
    spin: float | None = None
    irrep: int | None = None
    guess: np.ndarray | None = None
    tol: float = DEFAULT_TOLERANCE
    max_iterations: int = DEFAULT_ITERATIONS
    callback: Callable[[Iteration], object] | None = None
    search: bool = True
    penalty: Penalty | None = None
    unit: float = 1.0
    measure_spin: bool = True

    @property
    def degenerate(self) -> float:
        """Energies closer than this are one level."""
        return DEGENERATE * self.unit


def as_tolerance(tol: Any) -> float:
    if as_real(tol, "tol") <= 0:
        raise InputError(f"tol must be positive, not {tol}")
    return float(tol)


def as_callback(callback: Any) -> Any:
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {type(callback).__name__}")
    return callback
