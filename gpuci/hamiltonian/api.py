"""The Hamiltonian over a set of determinants, as a matrix or as an operator."""

from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import LinearOperator

from ..backends import requested_backend, select_backend, work
from ..backends.protocol import Array, Backend, Coupling, EntryFilter, Multiplier
from ..backends.sparse import build_csr
from ..determinants import Determinants, ProductSpace
from ..errors import InputError
from ..integrals import Integrals
from ..parallel.mpi import communicator_of
from ..runtime.checks import as_flag, as_integer, as_numbers, as_real, is_on_device
from ..runtime.communicator import SERIAL, Communicator
from ..runtime.memory import require_memory
from .distributed.rows import RowPartition
from .pairs import check_compatible, check_on_device, dense_block
from .product import FactoredOperator, is_factored


class Hamiltonian(LinearOperator):
    """⟨I|H|J⟩ over `dets`, in their order and with the core energy. `H @ v` stores no matrix.

    Parameters
    ----------
    ints
        The integrals.
    dets
        The determinants.
    backend
        "auto", "cuda", "native" or "numpy". With CUDA, H stays on the device that is
        current now, and each method's `on_device=True` leaves its result there. If "auto"
        chose the CPU, that option and device vectors still use the GPU.
    comm
        An mpi4py communicator. Its ranks all pass the same arguments, and then make the
        same calls. Each works on its own GPU, and gives and gets only its own `rows` of
        vectors and matrices.
    """

    def __init__(
        self, ints: Integrals, dets: Determinants, *, backend: str = "auto", comm: Any = None
    ) -> None:
        ranks = None if comm is None else communicator_of(comm)
        self._comm: Communicator = ranks or SERIAL
        with self._comm.collective("Hamiltonian"):
            check_compatible(ints, dets, "dets")
            if not isinstance(ints, Integrals):
                raise InputError(
                    "a Hamiltonian is Hermitian: pass gpuci.Integrals, not an Operator"
                )
            self._split = split = RowPartition(ranks, ints, dets, backend) if ranks else None
        self._integrals, self._determinants = ints, dets
        solving = partial(work.solving, dets, ints.tables)
        self._engine: Backend = split.engine if split else select_backend(backend, solving)
        self._may_move = not split and requested_backend(backend) == "auto"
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

    @property
    def rows(self) -> range:
        """The rows that this process owns: all of them, unless there is a `comm`."""
        return self._split.rows if self._split else range(self.shape[0])

    def diagonal(self, *, on_device: bool = False) -> Array:
        """⟨I|H|I⟩, which is real."""
        if moved := self._moved(on_device):
            return moved.diagonal(on_device=True)
        with self._comm.collective("H.diagonal"), self._engine.scope():
            check_on_device(self._engine, on_device)
            if on_device:
                return self._diagonal_without_core() + self._integrals.core
            what = f"the diagonal of {len(self.rows):,} determinants"
            require_memory(len(self.rows) * self.dtype.itemsize, what, "use a smaller space")
            return self._engine.to_host(self._diagonal_without_core()) + self._integrals.core

    def to_dense(self, *, on_device: bool = False) -> Array:
        """The whole matrix as an array."""
        if moved := self._moved(on_device):
            return moved.to_dense(on_device=True)
        dets = self._determinants
        with self._comm.collective("H.to_dense"):
            check_on_device(self._engine, on_device)
            bra = self._split.own_list if self._split else dets
            return dense_block(self._engine, self._integrals, bra, dets, on_device)

    def to_csr(
        self,
        *,
        threshold: float = 0.0,
        triangle: Literal["upper", "lower"] | None = None,
        on_device: bool = False,
    ) -> csr_array:
        """The matrix in canonical CSR form: sorted indices and no stored zeros.

        Parameters
        ----------
        threshold
            Drop off-diagonal entries of at most this magnitude.
        triangle
            Keep only this triangle, with the diagonal.
        on_device
            Return a matrix of `cupyx.scipy.sparse`.
        """
        if moved := self._moved(on_device):
            return moved.to_csr(threshold=threshold, triangle=triangle, on_device=True)
        with self._comm.collective("H.to_csr"):
            if not isinstance(triangle, str | None) or triangle not in (None, "upper", "lower"):
                raise InputError(f"triangle must be 'upper', 'lower' or None, not {triangle!r}")
            threshold = as_real(threshold, "threshold", minimum=0.0)
            check_on_device(self._engine, on_device)
            selection = EntryFilter(self._integrals.core, threshold, triangle)
            if self._split:
                if on_device:
                    raise InputError("to_csr cannot take on_device=True when H has a comm")
                return self._split.matrix(selection, self.rows)
        coupling: Any = self._coupling
        return coupling.to_device_csr(selection) if on_device else build_csr(coupling, selection)

    def dot(self, x: Any, *, irrep: int | None = None, spin_flip: int = 0) -> Any:
        """H times a vector (N,) or a block (N, k). A device array gives a device array.

        In a product space, symmetry saves most of the work. It is found in a host array, but not
        in a device array, since looking would wait for the GPU. Naming it keeps only the part of
        `x` that has it.

        Parameters
        ----------
        x
            The vector or block.
        irrep
            Its irrep, numbered as in the integrals' `orbsym`.
        spin_flip
            1 if c(β, α) = c(α, β), as for even S; -1 for the opposite sign.
        """
        if isinstance(x, LinearOperator) or np.isscalar(x):
            if irrep is not None or spin_flip:
                raise InputError("irrep and spin_flip describe a vector or a block of vectors")
            return super().dot(x)
        if moved := self._moved(is_on_device(x)):
            return moved.dot(x, irrep=irrep, spin_flip=spin_flip)
        with self._comm.collective("H @ v"):
            return self._times(x, irrep, spin_flip)

    def _times(self, x: Any, irrep: int | None, spin_flip: int) -> Any:
        if issparse(x):
            raise InputError("H multiplies dense vectors; use x.toarray(), or H.to_csr() @ x")
        engine = self._engine
        stays_on_device = is_on_device(x) and engine.xp is not np
        vectors = engine.to_device(x if stays_on_device else as_numbers(x, "the vector"))
        if vectors.ndim not in (1, 2) or len(vectors) != len(self.rows):
            size = len(self.rows)
            raise InputError(
                f"H needs a vector ({size},) or a block ({size}, k), not {vectors.shape}"
                + ("; with a comm, each rank passes only its H.rows" if self._split else "")
            )
        if vectors.dtype.kind not in "biufc":
            raise InputError(f"the vector must hold numbers, not {vectors.dtype}")
        rows = vectors[None] if vectors.ndim == 1 else vectors.T
        counts, are_complex = self._comm.allgather([len(rows), rows.dtype.kind == "c"]).T
        if counts.min() != counts.max():
            raise InputError(
                f"the ranks pass {counts.min()} to {counts.max()} vectors to H at once"
            )
        if are_complex.any() and rows.dtype.kind != "c":
            rows = rows.astype(complex)
        with engine.scope():
            multiplier = self._multiplier(irrep, spin_flip, inspect=not stays_on_device)
            product = self._apply(multiplier, rows, self._integrals.core)
        product = product[0] if vectors.ndim == 1 else product.T
        return product if stays_on_device else engine.to_host(product)

    def matvec(self, x: Any) -> Any:
        """As in SciPy, and also for a device array."""
        return self.dot(x) if self._split or is_on_device(x) else super().matvec(x)

    def matmat(self, X: Any) -> Any:
        """As in SciPy, and also for a device array."""
        return self.dot(X) if self._split or is_on_device(X) else super().matmat(X)

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies and pickles hold the problem, and rebuild the backend's caches when used."""
        if self._split:
            raise TypeError("a Hamiltonian with a comm cannot be pickled or copied")
        return partial(type(self), backend=self.backend), (self._integrals, self._determinants)

    def _matvec(self, x: Any) -> Any:
        return self.dot(x)

    _matmat = _rmatvec = _rmatmat = _matvec

    def _adjoint(self) -> "Hamiltonian":
        return self

    def _moved(self, on_device: Any) -> "Hamiltonian | None":
        """H on the GPU, for work that is wanted there although "auto" chose the CPU."""
        is_needed = self._may_move and self._engine.xp is np and as_flag(on_device, "on_device")
        return self._on_gpu if is_needed else None

    @cached_property
    def _on_gpu(self) -> "Hamiltonian | None":
        if select_backend("auto", lambda: np.inf).xp is np:
            return None
        return Hamiltonian(self._integrals, self._determinants, backend="cuda")

    def _multiplier(self, irrep: int | None, spin_flip: int, *, inspect: bool) -> Multiplier:
        irrep = None if irrep is None else as_integer(irrep, "irrep", minimum=-(2**62))
        if (flip := as_integer(spin_flip, "spin_flip", minimum=-1)) > 1:
            raise InputError(f"spin_flip must be 1, -1 or 0, not {flip}")
        is_named, dets = irrep is not None or flip != 0, self._determinants
        if is_named and (self._split or not isinstance(dets, ProductSpace)):
            raise InputError("irrep and spin_flip need a product space, and no comm")
        if is_named or (self._factored and not inspect and not self._split):
            return self._in_factors.within(self._integrals, irrep, flip)
        return self._matrix_free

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
        if self._split:
            return self._split.diagonal()
        if self._factored:
            return self._factored.whole.diagonal()
        return self._engine.diagonal(self._integrals.tables, self._determinants)

    @cached_property
    def _coupling(self) -> Coupling:
        dets = self._determinants
        return self._engine.couple(self._integrals.tables, dets, dets)

    @cached_property
    def _in_factors(self) -> FactoredOperator:
        assert isinstance(self._determinants, ProductSpace)
        return FactoredOperator(self._engine, self._integrals.tables, self._determinants)

    @cached_property
    def _factored(self) -> FactoredOperator | None:
        return self._in_factors if is_factored(self._determinants) else None

    @cached_property
    def _matrix_free(self) -> Multiplier:
        if self._split:
            return self._split.operator(self._integrals.tables)
        return self._factored or self._coupling
