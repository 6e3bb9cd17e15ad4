"""One- and two-electron integrals, and their transformations."""

from .integrals import Integrals
from .operators import Operator
from .tables import Tables

__all__ = ["Integrals", "Operator", "Tables"]
