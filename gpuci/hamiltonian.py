"""The Hamiltonian over a set of determinants, as a matrix or as an operator."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from .backends import select_backend
from .backends.protocol import Array, Backend, Coupling, Multiplier, Selection
from .checks import as_numbers, as_real, is_on_device
from .determinants import Determinants
from .errors import InputError
from .factored import FactoredOperator, is_factored
from .integrals import Integrals
from .memory import require_memory
from .pairs import check_compatible, check_on_device, dense_block
from .sparse import build_csr


class Hamiltonian(LinearOperator):
    """⟨I|H|J⟩ over `dets`, in their order and with the core energy. `H @ v` stores no matrix.

    Args:
        ints: The integrals.
        dets: The determinants.
        backend: "auto", "cuda", "native" or "numpy". With CUDA, H stays on the device that is
            current now, and each method's `on_device=True` leaves its result there.
    """

    def __init__(self, ints: Integrals, dets: Determinants, *, backend: str = "auto") -> None:
        check_compatible(ints, dets, "dets")
        if not isinstance(ints, Integrals):
            raise InputError("a Hamiltonian is Hermitian: pass gpuci.Integrals, not an Operator")
        self._integrals, self._determinants = ints, dets
        self._engine: Backend = select_backend(backend, len(dets))
        super().__init__(ints.tables.dtype, (len(dets), len(dets)))

    @property
    def integrals(self) -> Integrals:
        """The integrals."""
        return self._integrals

    @property
    def determinants(self) -> Determinants:
        """The determinants, in the order of the rows."""
        return self._determinants

    @property
    def backend(self) -> str:
        """The name of the backend in use."""
        return self._engine.name

    def diagonal(self, *, on_device: bool = False) -> Array:
        """⟨I|H|I⟩, which is real."""
        check_on_device(self._engine, on_device)
        if on_device:
            with self._engine.scope():
                return self._diagonal_without_core() + self._integrals.core
        what = f"the diagonal of {self.shape[0]:,} determinants"
        require_memory(self.shape[0] * self.dtype.itemsize, what, "use a smaller space")
        with self._engine.scope():
            return self._engine.to_host(self._diagonal_without_core()) + self._integrals.core

    def to_dense(self, *, on_device: bool = False) -> Array:
        """The whole matrix as an array."""
        dets = self._determinants
        check_on_device(self._engine, on_device)
        return dense_block(self._engine, self._integrals, dets, dets, on_device)

    def to_csr(
        self,
        *,
        threshold: float = 0.0,
        triangle: Literal["upper", "lower"] | None = None,
        on_device: bool = False,
    ) -> csr_array:
        """The matrix in canonical CSR form: sorted indices and no stored zeros.

        Args:
            threshold: Drop off-diagonal entries of at most this magnitude.
            triangle: Keep only this triangle, with the diagonal.
            on_device: Return a matrix of `cupyx.scipy.sparse`.
        """
        if not isinstance(triangle, str | None) or triangle not in (None, "upper", "lower"):
            raise InputError(f"triangle must be 'upper', 'lower' or None, not {triangle!r}")
        threshold = as_real(threshold, "threshold", minimum=0.0)
        check_on_device(self._engine, on_device)
        coupling: Any = self._coupling
        selection = Selection(self._integrals.core, threshold, triangle)
        return coupling.to_device_csr(selection) if on_device else build_csr(coupling, selection)

    def dot(self, x: Any) -> Any:
        """H times a vector (N,) or a block (N, k). A device array gives a device array."""
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return super().dot(x)
        engine = self._engine
        stays_on_device = is_on_device(x) and engine.xp is not np
        vectors = engine.to_device(x if stays_on_device else as_numbers(x, "the vector"))
        if vectors.ndim not in (1, 2) or len(vectors) != self.shape[1]:
            size = self.shape[1]
            raise InputError(
                f"H needs a vector ({size},) or a block ({size}, k), not {vectors.shape}"
            )
        if vectors.dtype.kind not in "biufc":
            raise InputError(f"the vector must hold numbers, not {vectors.dtype}")
        rows = vectors[None] if vectors.ndim == 1 else vectors.T
        with engine.scope():
            product = self._apply(self._matrix_free, rows, self._integrals.core)
        product = product[0] if vectors.ndim == 1 else product.T
        return product if stays_on_device else engine.to_host(product)

    def matvec(self, x: Any) -> Any:
        """As in SciPy, and also for a device array."""
        return self.dot(x) if is_on_device(x) else super().matvec(x)

    def matmat(self, X: Any) -> Any:
        """As in SciPy, and also for a device array."""
        return self.dot(X) if is_on_device(X) else super().matmat(X)

    def _matvec(self, x: Any) -> Any:
        return self.dot(x)

    _matmat = _rmatvec = _rmatmat = _matvec

    def _adjoint(self) -> "Hamiltonian":
        return self

    def _apply(self, multiplier: Multiplier, rows: Array, shift: float) -> Array:
        """`multiplier` on rows of any numeric type and layout."""
        xp = self._engine.xp
        if rows.dtype.kind == "c" and self.dtype.kind != "c":
            parts = self._apply(multiplier, xp.concatenate([rows.real, rows.imag]), shift)
            return parts[: len(rows)] + 1j * parts[len(rows) :]
        product = xp.empty(rows.shape, self.dtype)
        multiplier.multiply(xp.ascontiguousarray(rows, self.dtype), product, shift)
        return product

    def _diagonal_without_core(self) -> Array:
        if self._factored:
            return self._factored.whole.diagonal()
        return self._engine.diagonal(self._integrals.tables, self._determinants)

    @cached_property
    def _coupling(self) -> Coupling:
        dets = self._determinants
        return self._engine.couple(self._integrals.tables, dets, dets)

    @cached_property
    def _factored(self) -> FactoredOperator | None:
        dets, tables = self._determinants, self._integrals.tables
        return FactoredOperator(self._engine, tables, dets) if is_factored(dets) else None

    @cached_property
    def _matrix_free(self) -> Multiplier:
        return self._factored or self._coupling
