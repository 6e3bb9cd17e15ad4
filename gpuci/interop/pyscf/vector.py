"""The `ci` array of a selected space."""

from functools import lru_cache
from typing import Any

import numpy as np
from pyscf.fci.direct_spin1 import FCIvector

from ...determinants import Determinants, fci_space
from ...determinants.configurations import fci_size
from ...errors import InputError
from ...runtime import require_memory

full_space = lru_cache(maxsize=4)(fci_space)  # PySCF calls many methods for one active space.


class SelectedVector(np.ndarray):
    """Coefficients that know their `determinants`. CASSCF restarts only from an array."""

    determinants: Determinants | None

    def __array_finalize__(self, source: Any) -> None:
        is_whole = getattr(source, "shape", None) == self.shape
        self.determinants = getattr(source, "determinants", None) if is_whole else None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else super().__array_wrap__(array, context)

    def __reduce__(self) -> tuple[Any, ...]:
        return selected_vector, (self.determinants, np.asarray(self))

    @property
    def vectors(self) -> np.ndarray:
        """(1, N), so that this serves wherever gpuci takes a wave function, as in `pt2`."""
        return np.asarray(self)[None]

    def to_dense(self) -> np.ndarray:
        """PySCF's `ci` array, over every determinant of the active space."""
        dets = self.determinants
        if dets is None:
            raise InputError("this is only part of a CI vector")
        size = fci_size(dets.norb, dets.nelec)
        require_memory(size * self.itemsize, "the dense CI vector", "use a smaller active space")
        space, dense = full_space(dets.norb, dets.nelec), np.zeros(size, self.dtype)
        dense[space.index(dets)] = self
        return dense.reshape(len(space.alpha_strings), -1).view(FCIvector)


def selected_vector(dets: Determinants, vector: np.ndarray) -> SelectedVector:
    array = vector.view(SelectedVector)
    array.determinants = dets
    return array
