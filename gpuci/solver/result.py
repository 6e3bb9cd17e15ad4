"""What a solver returns, and what it tells a callback."""

from dataclasses import dataclass

import numpy as np

from ..determinants import Determinants


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped before it converged. Its result holds what it had."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The lowest states that were found.

    Attributes:
        determinants: The space.
        energies: (nroots,), ascending, with the core energy.
        vectors: (nroots, N), orthonormal. The largest coefficient of each is real and positive.
        spin_square: (nroots,), ⟨S²⟩; NaN where the integrals do not define it.
        residuals: (nroots,), the norms of Hc − Ec.
        converged: (nroots,) booleans.
        iterations: The number of Davidson steps, over all symmetry sectors.
        backend: The name of the backend that did the work.
        notes: Sentences that a user should read, such as that `nroots` cuts a degenerate level.
    """

    determinants: Determinants
    energies: np.ndarray
    vectors: np.ndarray
    spin_square: np.ndarray
    residuals: np.ndarray
    converged: np.ndarray
    iterations: int = 0
    backend: str = ""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Iteration:
    """The state of a solver after one step.

    Attributes:
        number: The count of steps so far, from 1.
        energies: The lowest estimates so far, at most `nroots`, with the core energy.
        residuals: Their residual norms.
    """

    number: int
    energies: np.ndarray
    residuals: np.ndarray
