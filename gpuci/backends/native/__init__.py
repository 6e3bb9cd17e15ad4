"""The native backend: C++ and OpenMP. NumPy allocates every output, since it uses huge pages."""

import numpy as np
from scipy.sparse import csr_array

from ...determinants import Determinants, ProductSpace
from ...determinants.vectors import CIVector
from ...integrals import Tables
from ...runtime import progress
from ...runtime.memory import require_memory
from ..host import HostBackend
from ..protocol import Density, ExchangeLinks, Sector
from ..raising import table_slots
from .coupling import NativeCoupling
from .density import compute_density
from .heat_bath import NativeHeatBath
from .module import compiled
from .product import NativeProduct
from .vectors import NativeAlgebra, NativeExchange


class NativeBackend(HostBackend):
    name = "native"

    def __init__(self) -> None:
        self._kernels = compiled()

    def excitations(self, bra: Determinants, ket: Determinants) -> tuple[np.ndarray, np.ndarray]:
        level = np.empty((len(bra), len(ket)), np.int16)
        phase = np.empty(level.shape, np.int8)
        self._kernels.excitations(bra, ket, level, phase, progress.reporter("comparing pairs"))
        return level, phase

    def elements(
        self, tables: Tables, bra: Determinants, ket: Determinants, shift: float
    ) -> np.ndarray:
        block = np.zeros((len(bra), len(ket)), tables.dtype)
        report = progress.reporter("computing elements")
        self._kernels.matrix_elements(tables, bra, ket, shift, block, report)
        return block

    def diagonal(self, tables: Tables, dets: Determinants) -> np.ndarray:
        energies = np.empty(len(dets))
        self._kernels.diagonal(tables, dets, energies)
        return energies

    def couple(self, tables: Tables, bra: Determinants, ket: Determinants) -> NativeCoupling:
        return NativeCoupling(tables, bra, ket)

    def product(self, tables: Tables, space: ProductSpace, sector: Sector | None) -> NativeProduct:
        return NativeProduct(self, tables, space, sector)

    def density(self, bra: CIVector, ket: CIVector, particles: int) -> Density:
        return compute_density(bra, ket, particles)

    def vectors(self) -> NativeAlgebra:
        return NativeAlgebra()

    def raised_squares(self, dets: Determinants, vectors: np.ndarray) -> np.ndarray:
        slots, squares = table_slots(len(dets)), np.empty(len(vectors))
        require_memory(4 * slots, "measuring the spin", "use a smaller space")
        table = np.full(slots, -1, np.int32)
        self._kernels.raised_squares(dets, table, np.ascontiguousarray(vectors), squares)
        return squares

    def exchange(self, links: ExchangeLinks) -> NativeExchange:
        return NativeExchange(links)

    def heat_bath(self, tables: Tables, nelec: tuple[int, int]) -> NativeHeatBath:
        return NativeHeatBath(tables, nelec)

    def stored(self, matrix: csr_array) -> "_Stored":
        return _Stored(matrix)


class _Stored:
    def __init__(self, matrix: csr_array) -> None:
        self._matrix = matrix

    def multiply(self, vectors: np.ndarray, out: np.ndarray, shift: float) -> None:
        compiled().multiply_stored(self._matrix, shift, vectors, out)
