"""Heat-bath selected CI, orbitals that suit it, its PT2 correction, and the full-CI limit."""

from .api import select
from .extrapolation import extrapolate
from .orbitals import optimize_orbitals
from .perturbation import pt2, variance
