"""The lowest eigenstates of a Hamiltonian."""

from .api import solve
from .driver import lowest_states
from .request import Penalty, Request
from .result import ConvergenceWarning, Iteration, Result

__all__ = [
    "ConvergenceWarning",
    "Iteration",
    "Penalty",
    "Request",
    "Result",
    "lowest_states",
    "solve",
]
