"""Blocks of product spaces through the compiled kernels."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ...runtime import progress
from ..factored_block import FactoredBlock, Source
from ..factors import Factors
from .module import compiled

_plans: WeakKeyDictionary[Factors, Any] = WeakKeyDictionary()


class NativeProduct(FactoredBlock):
    def _apply(self, source: Source, out: np.ndarray) -> None:
        if self.factors not in _plans:
            _plans[self.factors] = compiled().ProductPlan(self.factors)
        report = progress.reporter("multiplying")
        compiled().product_multiply(self, _plans[self.factors], source, out, report)

    def diagonal(self) -> np.ndarray:
        energies = np.empty(self.size)
        compiled().product_diagonal(self, energies)
        return energies

    def expand(self, vector: np.ndarray, out: np.ndarray) -> None:
        compiled().product_expand(self, np.ascontiguousarray(vector, out.dtype), out)

    def compress(self, vector: np.ndarray) -> np.ndarray:
        block = np.empty(self.size, vector.dtype)
        compiled().product_compress(self, np.ascontiguousarray(vector), block)
        return block
