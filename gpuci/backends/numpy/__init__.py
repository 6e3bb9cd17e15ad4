"""The NumPy backend. It shares no arithmetic with the compiled kernels, so it checks them."""

import numpy as np
from scipy.sparse import csr_array

from ...determinants import Determinants, ProductSpace
from ...determinants.sets import occupations
from ...determinants.vectors import CIVector
from ...integrals import Tables
from ...integrals.tables import occupied_energy
from ..host import HostBackend
from ..protocol import Density, ExchangeLinks, Sector
from ..raising import configuration_batches, raising_matrix
from .coupling import NumpyCoupling
from .density import compute_density
from .excitations import excitations
from .heat_bath import NumpyHeatBath
from .product import NumpyProduct
from .vectors import NumpyAlgebra, NumpyExchange

_DIAGONAL_ROWS = 1 << 14


class NumpyBackend(HostBackend):
    name = "numpy"

    def excitations(self, bra: Determinants, ket: Determinants) -> tuple[np.ndarray, np.ndarray]:
        return excitations(bra, ket)

    def elements(
        self, tables: Tables, bra: Determinants, ket: Determinants, shift: float
    ) -> np.ndarray:
        return NumpyCoupling(tables, bra, ket).to_dense(shift)

    def diagonal(self, tables: Tables, dets: Determinants) -> np.ndarray:
        single, paired = (part.real for part in tables.occupation_energies())
        energies = np.empty(len(dets))
        for start in range(0, len(dets), _DIAGONAL_ROWS):
            rows = slice(start, start + _DIAGONAL_ROWS)
            n = occupations(dets[rows]) * 1.0
            energies[rows] = occupied_energy(n, single, paired)
        return energies

    def couple(self, tables: Tables, bra: Determinants, ket: Determinants) -> NumpyCoupling:
        return NumpyCoupling(tables, bra, ket)

    def product(self, tables: Tables, space: ProductSpace, sector: Sector | None) -> NumpyProduct:
        return NumpyProduct(tables, space, sector)

    def density(self, bra: CIVector, ket: CIVector, particles: int) -> Density:
        return compute_density(bra, ket, particles)

    def vectors(self) -> NumpyAlgebra:
        return NumpyAlgebra()

    def raised_squares(self, dets: Determinants, vectors: np.ndarray) -> np.ndarray:
        squares = np.zeros(len(vectors))
        for batch in configuration_batches(dets):
            raising = raising_matrix(dets[batch])
            squares += [np.linalg.norm(vector[batch] @ raising) ** 2 for vector in vectors]
        return squares

    def exchange(self, links: ExchangeLinks) -> NumpyExchange:
        return NumpyExchange(links)

    def heat_bath(self, tables: Tables, nelec: tuple[int, int]) -> NumpyHeatBath:
        return NumpyHeatBath(tables, self.diagonal)

    def stored(self, matrix: csr_array) -> "_Stored":
        return _Stored(matrix)


class _Stored:
    def __init__(self, matrix: csr_array) -> None:
        self._matrix = matrix

    def multiply(self, vectors: np.ndarray, out: np.ndarray, shift: float) -> None:
        out[:] = (self._matrix @ vectors.T).T + shift * vectors[:, : out.shape[1]]
