"""Heat-bath selected CI, its second-order correction, and the limit that they approach."""

from .api import select
from .extrapolation import extrapolate
from .perturbation import pt2
from .plot import plot_convergence

__all__ = ["extrapolate", "plot_convergence", "pt2", "select"]
