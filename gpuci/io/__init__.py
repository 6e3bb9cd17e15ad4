"""Reading and writing files: integrals, determinant lists and wavefunctions."""

from .fcidump.reader import load_fcidump, read_fcidump
from .fcidump.writer import write_fcidump
from .lists.detection import DETERMINANT_FORMATS
from .lists.npz import write_determinants
from .lists.reader import Wavefunction, load_determinants, read_determinants, read_wavefunction

__all__ = [
    "DETERMINANT_FORMATS",
    "Wavefunction",
    "load_determinants",
    "load_fcidump",
    "read_determinants",
    "read_fcidump",
    "read_wavefunction",
    "write_determinants",
    "write_fcidump",
]
