"""Reading and writing files: integrals, determinant lists and wavefunctions."""

from .fcidump import read_fcidump
from .lists import read_determinants, write_determinants

__all__ = ["read_determinants", "read_fcidump", "write_determinants"]
