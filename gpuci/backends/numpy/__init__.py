"""The NumPy backend. It shares no arithmetic with the compiled kernels, so it checks them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ...determinants import Determinants, occupations
from ...integrals import Tables
from ...integrals.tables import occupied_energy
from ..host import HostBackend
from ..protocol import ExchangeLinks, RitzPairs
from ..raising import configuration_batches, raising_matrix
from .coupling import NumpyCoupling, compute_density
from .heat_bath import NumpyHeatBath
from .product import NumpyProduct

_COLUMNS = 1 << 18  # The most vector elements in a row of a temporary array.
_DIAGONAL_ROWS = 1 << 14  # The determinants whose diagonal elements are computed at once.
_TILE = 2048  # The bras, and the kets, whose excitation levels are computed at once.


def _pieces(size: int) -> list[slice]:
    return [slice(start, start + _COLUMNS) for start in range(0, size, _COLUMNS)]


class NumpyAlgebra:
    """The `VectorAlgebra`, as plain array operations."""

    def overlaps(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        conjugates = sum(left[:, at] @ right[:, at].conj().T for at in _pieces(left.shape[1]))
        return np.conj(conjugates)

    def combine(self, weights: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
        weights = np.ascontiguousarray(weights, out.dtype)
        for at in _pieces(out.shape[1]):
            out[:, at] = weights @ vectors[:, at]

    def corrections(self, pairs: RitzPairs, diagonal: np.ndarray, out: np.ndarray) -> np.ndarray:
        weights, values, floors = pairs.weights, pairs.values[:, None], pairs.floors[:, None]
        squares = np.zeros(len(out))
        for at in _pieces(len(diagonal)):
            residuals = weights @ pairs.images[:, at] - values * (weights @ pairs.basis[:, at])
            squares += (np.abs(residuals) ** 2).sum(axis=1)
            out[:, at] = residuals / np.maximum(np.abs(diagonal[at] - values), floors)
        return np.sqrt(squares)


class NumpyExchange:
    """Products with the spin-exchange part of S² on a product space."""

    def __init__(self, links: ExchangeLinks) -> None:
        alpha, beta = links.alpha, links.beta
        self._shape = links.rows, links.columns
        order = np.argsort(alpha.other, kind="stable")
        bra = np.repeat(np.arange(links.rows), np.diff(alpha.start))
        self._alpha = [x[order, None] for x in (bra, alpha.ket, alpha.sign)]
        self._beta = beta.other, beta.ket, beta.sign
        start = np.searchsorted(alpha.other[order], np.arange(links.pairs + 1))
        self._spans = [
            (slice(*start[pair : pair + 2]), slice(*beta.start[pair : pair + 2]))
            for pair in np.flatnonzero(np.diff(start) * np.diff(beta.start))
        ]

    def multiply(self, vectors: np.ndarray, out: np.ndarray, shift: float) -> None:
        out[:] = shift * vectors
        source, target = (x.reshape(len(x), *self._shape) for x in (vectors, out))
        for up, down in self._spans:
            row, from_row, row_sign = (x[up] for x in self._alpha)
            column, from_column, column_sign = (x[down] for x in self._beta)
            target[:, row, column] -= row_sign * column_sign * source[:, from_row, from_column]


@dataclass(eq=False)
class NumpyStored:
    """Products with a stored sparse matrix."""

    matrix: csr_array

    def multiply(self, vectors: np.ndarray, out: np.ndarray, shift: float) -> None:
        out[:] = (self.matrix @ vectors.T).T + shift * vectors[:, : out.shape[1]]


class NumpyBackend(HostBackend):
    """The `Backend` that needs no compiler. It is slow, and is the reference in every test."""

    name = "numpy"
    couple = staticmethod(NumpyCoupling)
    product = staticmethod(NumpyProduct)
    density = staticmethod(compute_density)
    vectors = staticmethod(NumpyAlgebra)
    exchange = staticmethod(NumpyExchange)
    stored = staticmethod(NumpyStored)

    def excitations(self, bra: Determinants, ket: Determinants) -> tuple[np.ndarray, np.ndarray]:
        """The levels and phases of all pairs, as products of occupation matrices.

        The phase is −1 to the summed places of the replaced orbitals in their own determinants.
        """
        level = np.empty((len(bra), len(ket)), np.int16)
        phase = np.empty(level.shape, np.int8)
        for row in range(0, len(bra), _TILE):
            in_bra, odd_in_bra = _counted(bra[row : row + _TILE])
            for column in range(0, len(ket), _TILE):
                in_ket, odd_in_ket = _counted(ket[column : column + _TILE])
                tile = np.s_[row : row + _TILE, column : column + _TILE]
                level[tile] = in_bra @ (1 - in_ket).T
                places = odd_in_bra @ (1 - in_ket).T + (1 - in_bra) @ odd_in_ket.T
                phase[tile] = 1 - 2 * (places.astype(np.int32) & 1)
        return level, phase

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

    def raised_squares(self, dets: Determinants, vectors: np.ndarray) -> np.ndarray:
        squares = np.zeros(len(vectors))
        for batch in configuration_batches(dets):
            raising = raising_matrix(dets[batch])
            squares += [np.linalg.norm(vector[batch] @ raising) ** 2 for vector in vectors]
        return squares

    def heat_bath(self, tables: Tables, nelec: tuple[int, int]) -> NumpyHeatBath:
        return NumpyHeatBath(tables, self.diagonal)


def _counted(dets: Determinants) -> tuple[np.ndarray, np.ndarray]:
    """Which spin-orbitals are occupied, and which of those stand at an odd place."""
    occupied = occupations(dets)
    odd = occupied & (np.cumsum(occupied, axis=1) % 2 == 0)
    return occupied.astype(np.float32), odd.astype(np.float32)  # Exact for sums below 2²⁴.
