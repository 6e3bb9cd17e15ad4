"""The Hamiltonian and S² as operators on a space of determinants."""

from .api import Hamiltonian, operator_of
from .factory import make_operator, make_spin_operator
from .operator import SpaceOperator
from .pairs import check_compatible, excitations, matrix_elements
from .spin import SpinSquare
