"""The string-driven product σ = H C on the GPU, for one symmetry block of a product space.

kernels/product.h describes the terms of σ, which `same_spin` and the `opposite_` modules compute.
"""

from types import SimpleNamespace

import cupy
import numpy as np

from ...determinants import ProductSpace
from ...integrals import Tables
from ..factored_block import OTHER_TERMS, OWN_TERMS, FactoredBlock, Source
from ..factors import Factors, SpinFactor
from ..layout import Layout
from ..protocol import Array, Backend, Sector
from . import device, gemm
from .inputs import uploaded
from .launcher import WARP_SIZE, KernelFile, per_warp
from .opposite_gemm import GemmMethod
from .opposite_lists import ListMethod
from .opposite_spin import Excitations
from .same_spin import SameSpinTerm, SpinMatrix
from .transfers import upload

_FILE = KernelFile("product.cu")
_DIAGONAL, _MIRROR = _FILE.kernel("product_diagonal"), _FILE.kernel("product_mirror")
_COMPRESS, _EXPAND = _FILE.kernel("product_compress"), _FILE.kernel("product_expand")


class CudaProduct(FactoredBlock):
    """A `DivisibleBlock` on the device that is current when it is made."""

    def __init__(
        self, backend: Backend, tables: Tables, space: ProductSpace, sector: Sector | None
    ) -> None:
        self._device, self._tables = cupy.cuda.runtime.getDevice(), tables
        super().__init__(backend, tables, space, sector)

    def diagonal(self) -> Array:
        factors = self._factors
        with device.on_device(self._device):
            out = cupy.empty(self.size)
            arguments = *factors.energies, factors.coulomb, self.factors.norb, out
            _DIAGONAL.launch(self._row_grid, self._layout, self._rows, *arguments)
            return out

    def expand(self, vector: Array, out: Array) -> None:
        with device.on_device(self._device):
            vector = cupy.ascontiguousarray(vector, out.dtype)
            _EXPAND.launch(self._row_grid, self._layout, self._rows, vector, out, T=out.dtype)

    def compress(self, vector: Array) -> Array:
        with device.on_device(self._device):
            whole, out = cupy.ascontiguousarray(vector), cupy.empty(self.size, vector.dtype)
            _COMPRESS.launch(self._row_grid, self._layout, self._rows, whole, out, T=out.dtype)
            return out

    def _adopt(self, layout: Layout) -> None:
        tiles = -(-int(layout.columns.max(initial=0)) // WARP_SIZE)
        self._rows = SimpleNamespace(count=len(layout.first), tiles=tiles)
        self._row_grid = per_warp(len(layout.first) * tiles)
        with device.on_device(self._device):
            super()._adopt(layout)
            self._factors = factors = device.resident(self.factors, _DeviceFactors, self._tables)
            self._layout = uploaded(
                first=layout.first,
                columns=layout.columns,
                offset=layout.offset,
                alpha_order=layout.alpha.order,
                beta_order=layout.beta.order,
                beta_strings=len(layout.beta.order),
                flip=layout.flip,
            )
            self._alpha, self._beta = (
                SameSpinTerm(layout, self._layout, matrix, spin)
                for spin, matrix in enumerate(factors.matrices)
            )
            self._opposite_spin = factors.opposite_spin.term(layout, self._layout)
            device.keep(self)

    def _empty(self, size: int, dtype: np.dtype) -> Array:
        with device.on_device(self._device):
            return cupy.empty(size, dtype)

    def _apply(self, source: Source, out: Array) -> None:
        if not self.size:
            return
        with device.on_device(self._device):
            if source.is_folded:
                arguments = self._layout, self._rows, source, source.mirror
                _MIRROR.launch(self._row_grid, *arguments, T=out.dtype)
            if source.terms & OWN_TERMS:
                self._beta.apply(source, out)
            if source.terms & OTHER_TERMS:
                self._alpha.apply(source, out)
                self._opposite_spin.add(source, out)


class _DeviceFactors:
    """The device's copy of a `Factors`. Each tuple holds the α part and then the β part."""

    def __init__(self, factors: Factors, tables: Tables) -> None:
        alpha = beta = SpinMatrix(factors.alpha, len(factors.beta.energies))
        if factors.beta is not factors.alpha:
            beta = SpinMatrix(factors.beta, len(factors.alpha.energies))
        self.matrices = alpha, beta
        self.energies = _energies(factors.alpha), _energies(factors.beta)
        self.coulomb = upload(factors.coulomb)
        links = Excitations(factors, tables)
        is_dense = gemm.is_preferred(GemmMethod.seconds(links), ListMethod.seconds(links))
        self.opposite_spin = GemmMethod(links) if is_dense else ListMethod(links)


def _energies(factor: SpinFactor) -> SimpleNamespace:
    links = factor.links
    return uploaded(own=factor.energies, occupied=links.occupied, electrons=links.electrons)
