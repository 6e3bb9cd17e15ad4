"""The lowest eigenstates of a Hamiltonian."""

from .api import solve
from .budget import SolveSize
from .driver import lowest_states
from .request import DEFAULT_ITERATIONS, DEFAULT_TOLERANCE, Penalty, Request
from .result import ConvergenceWarning, Iteration, Result, SplitResult
