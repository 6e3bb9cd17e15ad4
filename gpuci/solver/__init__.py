"""The lowest eigenstates of a Hamiltonian."""

from .api import solve
from .budget import estimate_memory
from .driver import lowest_states
from .request import Penalty, Request
from .result import ConvergenceWarning, Iteration, Result

__all__ = [
    "ConvergenceWarning",
    "Iteration",
    "Penalty",
    "Request",
    "Result",
    "estimate_memory",
    "lowest_states",
    "solve",
]
