"""The eigensolver's vector algebra and spin exchange as plain array operations."""

import numpy as np

from ..protocol import ExchangeLinks, RitzPairs

_COLUMNS = 1 << 18  # Temporaries are this wide, however long the vectors.


def _pieces(size: int) -> list[slice]:
    return [slice(start, start + _COLUMNS) for start in range(0, size, _COLUMNS)]


class NumpyAlgebra:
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
