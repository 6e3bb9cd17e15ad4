"""The NumPy backend. It shares no arithmetic with the compiled kernels, so it checks them."""

import numpy as np
from scipy.sparse import csr_array

from ...determinants import Determinants, ProductSpace
from ...states import State
from ...strings import to_bits
from ...tables import Tables
from ..arrays import ArrayAlgebra, ArrayExchange
from ..host import HostMemory
from ..protocol import Coupling, Density, ExchangeLinks, Sector, Selection
from ..sparse import build_csr
from .coupling import NumpyCoupling
from .density import compute_density
from .excitations import excitations
from .explorer import NumpyExplorer
from .product import NumpyProduct

_DIAGONAL_ROWS = 1 << 14


class NumpyBackend(HostMemory):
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
            part = dets[start : start + _DIAGONAL_ROWS]
            occupied = np.hstack([to_bits(s, dets.norb) for s in (part.alpha, part.beta)]) * 1.0
            energies[start : start + len(part)] = ((single + occupied @ paired / 2) * occupied).sum(
                1
            )
        return energies

    def couple(self, tables: Tables, bra: Determinants, ket: Determinants) -> NumpyCoupling:
        return NumpyCoupling(tables, bra, ket)

    def product(self, tables: Tables, space: ProductSpace, sector: Sector | None) -> NumpyProduct:
        return NumpyProduct(tables, space, sector)

    def density(self, bra: State, ket: State, particles: int) -> Density:
        return compute_density(bra, ket, particles)

    def store(self, coupling: Coupling, selection: Selection) -> "_Stored":
        return self.stored(build_csr(coupling, selection))

    def vectors(self) -> ArrayAlgebra:
        return ArrayAlgebra(self)

    def exchange(self, links: ExchangeLinks) -> ArrayExchange:
        return ArrayExchange(self, links)

    def explorer(self, tables: Tables, nelec: tuple[int, int]) -> NumpyExplorer:
        return NumpyExplorer(tables, self.diagonal)

    def stored(self, matrix: csr_array) -> "_Stored":
        return _Stored(matrix)


class _Stored:
    def __init__(self, matrix: csr_array) -> None:
        self._matrix = matrix

    def multiply(self, vectors: np.ndarray, out: np.ndarray, shift: float) -> None:
        out[:] = (self._matrix @ vectors.T).T + shift * vectors[:, : out.shape[1]]
