"""Heat-bath selected CI, its second-order correction, and the limit that they approach."""

from .api import select
from .extrapolation import extrapolate
from .perturbation import pt2
