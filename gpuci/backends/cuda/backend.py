"""The backend protocol on one GPU."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any

import cupy
import numpy as np
from scipy.sparse import csr_array

from ...determinants import Determinants, ProductSpace
from ...integrals import Tables
from ...runtime.checks import on_host
from ..protocol import Array, EntryFilter, Sector
from . import device, pairs
from .coupling import CudaCoupling
from .density import compute_density
from .heat_bath import CudaHeatBath
from .product import CudaProduct
from .stored import StoredMatrix
from .transfers import download, upload
from .vectors import CudaAlgebra, CudaExchange, fill_uniform, raised_squares, whole_step


def _on_own_gpu(function: Callable[..., Any]) -> Any:
    """Return a method that calls `function` while the backend's GPU is the current one."""

    def method(self: "CudaBackend", *arguments: Any) -> Any:
        with self.scope():
            return function(*arguments)

    return method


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

    available_memory = _on_own_gpu(device.available_memory)
    to_device = _on_own_gpu(upload)
    excitations = _on_own_gpu(pairs.excitations)
    elements = _on_own_gpu(pairs.elements)
    couple = _on_own_gpu(CudaCoupling)
    density = _on_own_gpu(compute_density)
    fill_uniform = _on_own_gpu(fill_uniform)
    whole_step = _on_own_gpu(whole_step)
    exchange = _on_own_gpu(CudaExchange)
    heat_bath = _on_own_gpu(CudaHeatBath)

    def to_host(self, array: Array, out: np.ndarray | None = None) -> np.ndarray:
        if out is None and not isinstance(array, cupy.ndarray):
            return on_host(array)
        with self.scope():
            return download(array, out)

    def diagonal(self, tables: Tables, dets: Determinants) -> Array:
        with self.scope():
            return cupy.ascontiguousarray(pairs.diagonal(tables, dets).real)

    def product(self, tables: Tables, space: ProductSpace, sector: Sector | None) -> CudaProduct:
        with self.scope():
            return CudaProduct(self, tables, space, sector)

    def store(self, coupling: CudaCoupling, keep: EntryFilter) -> StoredMatrix:
        return coupling.store(keep)

    def vectors(self) -> CudaAlgebra:
        return CudaAlgebra(self.number)

    def raised_squares(self, dets: Determinants, vectors: np.ndarray) -> np.ndarray:
        with self.scope():
            return raised_squares(self.vectors(), dets, vectors)

    def stored(self, matrix: csr_array) -> StoredMatrix:
        with self.scope():
            indices = upload(matrix.indices.astype(np.int32, copy=False))
            indptr = upload(matrix.indptr.astype(np.int64))
            return StoredMatrix(indptr, indices, upload(matrix.data))
