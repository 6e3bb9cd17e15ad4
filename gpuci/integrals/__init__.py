"""One- and two-electron integrals, and their transformations."""

from .integrals import Integrals
from .irreps import IRREP_BITS, irrep_readings
from .operators import Operator
from .reference import lowest_determinant
from .tables import Tables, pair_index, pair_orbitals
