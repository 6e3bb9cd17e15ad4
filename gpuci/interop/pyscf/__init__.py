"""Active-space solvers for PySCF: `mc.fcisolver = FCISolver(mol)`."""

from ..options import require_extra

require_extra("pyscf", "pyscf")

from .full import FCISolver  # noqa: E402
from .selected import SelectedCISolver  # noqa: E402

__all__ = ["FCISolver", "SelectedCISolver"]
