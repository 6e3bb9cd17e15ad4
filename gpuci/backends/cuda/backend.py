"""The backend protocol on one GPU."""

from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any

import cupy
import numpy as np
from scipy.sparse import csr_array

from ...determinants import CIVector, Determinants, ProductSpace
from ...integrals import Tables
from ...runtime.checks import on_host
from ..protocol import Array, Density, EntryFilter, ExchangeLinks, Sector
from . import device, pairs
from .coupling import CudaCoupling
from .density import compute_density
from .heat_bath import CudaHeatBath
from .product import CudaProduct
from .stored import StoredMatrix
from .transfers import download, upload
from .vectors import CudaAlgebra, CudaExchange, fill_uniform, raised_squares


class CudaBackend:
    """The `Backend` on the GPU of this number, whichever device is current at a call.

    Its work is queued on that GPU's current stream.
    """

    name = "cuda"
    xp: ModuleType = cupy

    def __init__(self, number: int) -> None:
        self.number = number

    def scope(self) -> AbstractContextManager[None]:
        return device.on_device(self.number)

    def available_memory(self, enough: float = 0) -> int:
        with self.scope():
            return device.available_memory(enough)

    def to_device(self, array: Any) -> Array:
        with self.scope():
            return upload(array)

    def to_host(self, array: Array, out: np.ndarray | None = None) -> np.ndarray:
        if out is None and not isinstance(array, cupy.ndarray):
            return on_host(array)
        with self.scope():
            return download(array, out)

    def excitations(self, bra: Determinants, ket: Determinants) -> tuple[Array, Array]:
        with self.scope():
            return pairs.excitations(bra, ket)

    def elements(self, tables: Tables, bra: Determinants, ket: Determinants, shift: float) -> Array:
        with self.scope():
            return pairs.elements(tables, bra, ket, shift)

    def diagonal(self, tables: Tables, dets: Determinants) -> Array:
        with self.scope():
            return cupy.ascontiguousarray(pairs.diagonal(tables, dets).real)

    def couple(self, tables: Tables, bra: Determinants, ket: Determinants) -> CudaCoupling:
        with self.scope():
            return CudaCoupling(tables, bra, ket)

    def product(self, tables: Tables, space: ProductSpace, sector: Sector | None) -> CudaProduct:
        with self.scope():
            return CudaProduct(self, tables, space, sector)

    def density(self, bra: CIVector, ket: CIVector, particles: int) -> Density:
        with self.scope():
            return compute_density(bra, ket, particles)

    def store(self, coupling: CudaCoupling, keep: EntryFilter) -> StoredMatrix:
        return coupling.store(keep)

    def vectors(self) -> CudaAlgebra:
        return CudaAlgebra(self.number)

    def fill_uniform(self, generator: np.random.PCG64, out: Array) -> None:
        with self.scope():
            fill_uniform(generator, out)

    def raised_squares(self, dets: Determinants, vectors: np.ndarray) -> np.ndarray:
        with self.scope():
            return raised_squares(self.vectors(), dets, vectors)

    def exchange(self, links: ExchangeLinks) -> CudaExchange:
        with self.scope():
            return CudaExchange(links)

    def heat_bath(self, tables: Tables, nelec: tuple[int, int]) -> CudaHeatBath:
        with self.scope():
            return CudaHeatBath(tables, nelec)

    def stored(self, matrix: csr_array) -> StoredMatrix:
        with self.scope():
            indices = upload(matrix.indices.astype(np.int32, copy=False))
            indptr = upload(matrix.indptr.astype(np.int64))
            return StoredMatrix(indptr, indices, upload(matrix.data))
