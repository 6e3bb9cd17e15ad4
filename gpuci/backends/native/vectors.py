"""The eigensolver's vector algebra and spin exchange, on the same threads as H·v."""

import numpy as np

from ..protocol import ExchangeLinks, RitzPairs
from .module import compiled


class NativeAlgebra:
    def overlaps(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        matrix = np.empty((len(left), len(right)), left.dtype)
        compiled().overlaps(left, right, matrix)
        return matrix

    def combine(self, weights: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
        compiled().combine(np.ascontiguousarray(weights, out.dtype), vectors, out)

    def corrections(self, pairs: RitzPairs, diagonal: np.ndarray, out: np.ndarray) -> np.ndarray:
        squares = np.empty(len(out))
        compiled().corrections(pairs, diagonal, out, squares)
        return np.sqrt(squares)


class NativeExchange:
    def __init__(self, links: ExchangeLinks) -> None:
        self._links = links

    def multiply(self, vectors: np.ndarray, out: np.ndarray, shift: float) -> None:
        for vector, product in zip(vectors, out, strict=True):
            compiled().exchange(self._links, shift, vector, product)
