"""Reading and writing files: integrals, determinant lists and wavefunctions."""

from .fcidump.reader import load_fcidump, read_fcidump
from .fcidump.writer import write_fcidump
from .lists import read_determinants, write_determinants

__all__ = [
    "load_fcidump",
    "read_determinants",
    "read_fcidump",
    "write_determinants",
    "write_fcidump",
]
