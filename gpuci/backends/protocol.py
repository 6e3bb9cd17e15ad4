"""What a backend provides. Callers have checked every argument before it gets here.

O is the operator whose integrals are in a `Tables`, without the core energy. The host is the CPU's
memory, and the device is where the backend keeps its arrays.
"""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Literal, Protocol

import numpy as np
from scipy.sparse import csr_array

from ..determinants import CIVector, Determinants, ProductSpace
from ..integrals import Tables
from .heat_bath import HeatBath

Array = Any  # An array of the backend's `xp`: on the device for CUDA, else on the host.


@dataclass(frozen=True)
class EntryFilter:
    """Which entries a sparse matrix stores. Zeros are never stored.

    Attributes
    ----------
    shift
        Added where the bra and ket determinants are equal.
    threshold
        Entries between different determinants must exceed this in magnitude.
    triangle
        Keep column ≥ row ("upper") or column ≤ row ("lower").
    """

    shift: float = 0.0
    threshold: float = 0.0
    triangle: Literal["upper", "lower"] | None = None


class Multiplier(Protocol):
    """An operator that can be applied to vectors, which gives their σ vectors."""

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        """out[k] = (O + shift) vectors[k], for C-contiguous (k, N) arrays of the tables' dtype."""


class Coupling(Multiplier, Protocol):
    """The sparse matrix ⟨bra|O|ket⟩ of two lists, which is computed as needed and not stored.

    A row is found in a time proportional to its number of entries.
    """

    shape: tuple[int, int]
    dtype: np.dtype

    def count(self, keep: EntryFilter, rows: np.ndarray | None = None) -> np.ndarray:
        """Count the kept entries in each row, or in each of `rows`, as int64 on the host."""

    def fill(
        self, keep: EntryFilter, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray
    ) -> None:
        """Write each row, sorted, into host arrays; `indptr` (int64) accumulates `count`."""

    def stored_bytes(self, entries: int) -> int:
        """The memory of `Backend.store` and its products, for a matrix of so many entries."""


@dataclass(frozen=True, eq=False)
class Sector:
    """A symmetry block of a space.

    Attributes
    ----------
    parities
        A uint64 label per orbital, as from `Tables.conserved_parities`. Integrals
        that break them are taken as zero.
    label
        The XOR of those labels over the electrons of each determinant in the block.
    spin_flip
        1 or -1 for vectors with c(β, α) = ±c(α, β), which holds the states of even
        or of odd S; 0 for no such restriction.
    """

    parities: np.ndarray
    label: int = 0
    spin_flip: int = 0


class Block(Multiplier, Protocol):
    """An operator within one Sector, in `size` orthonormal coordinates of the block's choosing.

    A coordinate is one determinant or, under spin flip, (|α β⟩ ± |β α⟩)/√2 for α ≠ β.
    """

    size: int

    def diagonal(self) -> Array:
        """⟨I|O|I⟩ of each coordinate's determinant."""

    def rows(self, coordinates: np.ndarray) -> np.ndarray:
        """The position in the whole space of each coordinate's determinant |α β⟩, on the host."""

    def expand(self, vector: Array, out: Array) -> None:
        """Add a (size,) vector to a vector of the whole space."""

    def compress(self, vector: Array) -> Array:
        """The adjoint of `expand`: the projection of a whole vector on the block."""


@dataclass(frozen=True, eq=False)
class Density:
    """Reduced (transition) density matrices ⟨bra|…|ket⟩ by spin, on the host.

    `same` and `mixed` are empty if only the one-particle matrix was asked for.

    Attributes
    ----------
    one
        [spin, p, q] is p†q.
    same
        [spin, r(r−1)/2 + p, s(s−1)/2 + q] is p†r†sq, for p < r and q < s.
    mixed
        [p, q, r, s] is p†r†sq, where p and q are α and r and s are β.
    """

    one: np.ndarray
    same: np.ndarray
    mixed: np.ndarray


@dataclass(frozen=True, eq=False)
class RitzPairs:
    """k approximate eigenpairs in a subspace of m vectors. The last three are host arrays.

    Attributes
    ----------
    basis, images
        (m, N): the vectors that span the subspace, and their σ vectors.
    weights
        (k, m): the eigenvectors in that basis, C-contiguous and of the basis's dtype.
    values
        (k,): the eigenvalues.
    floors
        (k,): the smallest denominator that is allowed in each pair's correction vector.
    """

    basis: Array
    images: Array
    weights: np.ndarray
    values: np.ndarray
    floors: np.ndarray


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """An approximate H on the device: exact within a P-space, and its `diagonal` elsewhere.

    Attributes
    ----------
    places
        int64 (p,): the coordinates of the P-space.
    values, vectors
        (p,) and C-contiguous (p, p): its eigenvalues, and its eigenvectors as columns.
    """

    diagonal: Array
    places: Array
    values: Array
    vectors: Array


@dataclass(frozen=True, eq=False)
class StepSums:
    """The sums of one Davidson step from m to m + k vectors, on the host.

    Attributes
    ----------
    residuals
        (k,): the residual norms of the Ritz pairs.
    overlaps
        (m + k, k): those of the basis and the corrections with the corrections, before these were
        orthonormalised.
    projected
        (m + k, k): the new columns of H in the extended basis.
    """

    residuals: np.ndarray
    overlaps: np.ndarray
    projected: np.ndarray


MOST_STEP_PAIRS = 4  # A `WholeStep` improves at most this many Ritz pairs.


class WholeStep(Protocol):
    """A Davidson step whose kernels are all queued before the host waits for any."""

    def __call__(
        self,
        pairs: RitzPairs,
        preconditioner: Preconditioner,
        multiply: Callable[[Array, Array], None],
        basis: Array,
        images: Array,
    ) -> StepSums:
        """Write the orthonormalised corrections, and their σ vectors, into the last k rows.

        The first m rows of `basis` and `images` are those of `pairs`. There is one pass of
        Gram–Schmidt, so the caller must check the overlaps before it uses the new rows.
        """


class VectorAlgebra(Protocol):
    """The vector operations of the Davidson solver, which include all its sums over components.

    The vectors are the rows of C-contiguous (k, N) arrays of one dtype, on the device. Small
    matrices are on the host.
    """

    def overlaps(self, left: Array, right: Array) -> np.ndarray:
        """The matrix whose element [i, j] is ⟨left[i]|right[j]⟩."""

    def combine(self, weights: np.ndarray, vectors: Array, out: Array) -> None:
        """out = weights @ vectors, where `out` may be rows of `vectors`."""

    def corrections(self, pairs: RitzPairs, diagonal: Array, out: Array) -> np.ndarray:
        """Write out = r / max(|diagonal − value|, floor), and return the norm of each residual r.

        This is the correction of Davidson, J. Comput. Phys. 17, 87 (1975), except that the
        denominator is kept positive and away from zero.
        """


@dataclass(frozen=True, eq=False)
class Replacements:
    """The single excitations ⟨bra|p†q|ket⟩ = sign of one spin, grouped by bra or by orbital pair.

    Attributes
    ----------
    start
        int64: the first entry of each group, and the number of entries.
    other
        int32: whichever of bra and pair does not name the group.
    ket
        int32: the ket string.
    sign
        float64: 1 or −1.
    """

    start: np.ndarray
    other: np.ndarray
    ket: np.ndarray
    sign: np.ndarray


@dataclass(frozen=True, eq=False)
class ExchangeLinks:
    """The spin-exchange part of S², −Σ (p†q)α (q†p)β, on a product space.

    The space has `rows` α strings and `columns` β strings. `alpha` is grouped by bra string, and
    `beta` by orbital pair, of which there are `pairs`.
    """

    rows: int
    columns: int
    pairs: int
    alpha: Replacements
    beta: Replacements


class Backend(Hashable, Protocol):
    """The kernels on one CPU or one GPU. `xp` is its array module, NumPy or CuPy.

    `whole_step` is None on a CPU, where nothing is gained by not waiting.
    """

    name: str
    xp: ModuleType

    @property
    def whole_step(self) -> WholeStep | None: ...

    def scope(self) -> AbstractContextManager[None]:
        """The context for all use of `xp`. It selects the device, and reports lack of memory."""

    def available_memory(self, enough: float = 0) -> int:
        """Bytes that can still be allocated for arrays of `xp`. It is exact below `enough`."""

    def to_device(self, array: Any) -> Array:
        """The array in this backend's memory, copied only if it is elsewhere."""

    def to_host(self, array: Array, out: np.ndarray | None = None) -> np.ndarray:
        """The array in host memory: in a C-contiguous `out`, or copied only if it is elsewhere."""

    def excitations(self, bra: Determinants, ket: Determinants) -> tuple[Array, Array]:
        """The excitation level (int16) and phase (int8) of all pairs, for equal nα + nβ."""

    def elements(self, tables: Tables, bra: Determinants, ket: Determinants, shift: float) -> Array:
        """The dense matrix ⟨bra|O + shift|ket⟩, for lists of equal (nα, nβ)."""

    def diagonal(self, tables: Tables, dets: Determinants) -> Array:
        """The real part of ⟨I|O|I⟩."""

    def couple(self, tables: Tables, bra: Determinants, ket: Determinants) -> Coupling:
        """Index two lists of equal (nα, nβ), so that the rows of their matrix can be found."""

    def product(self, tables: Tables, space: ProductSpace, sector: Sector | None) -> Block:
        """The string-driven product in one sector or, for None, in the whole space as ordered."""

    def density(self, bra: CIVector, ket: CIVector, particles: int) -> Density:
        """The density matrices up to 1 or 2 particles, for real non-zero vectors of one nelec."""

    def store(self, coupling: Any, keep: EntryFilter) -> Multiplier:
        """Build a Coupling's matrix in this backend's memory, for repeated products.

        It may have fewer rows than columns; a product's shift must then be zero.
        """

    def vectors(self) -> VectorAlgebra:
        """The vector operations of the Davidson solver."""

    def fill_uniform(self, generator: np.random.PCG64, out: Array) -> None:
        """Write the generator's next numbers between 0 and 1 into a contiguous float64 vector."""

    def raised_squares(self, dets: Determinants, vectors: np.ndarray) -> np.ndarray:
        """‖S⁺c‖² = ⟨S²⟩ − Sz(Sz + 1) for each row c of a host array of CI vectors over a list."""

    def exchange(self, links: ExchangeLinks) -> Multiplier:
        """Products of the spin-exchange part of S² with real or complex vectors."""

    def heat_bath(self, tables: Tables, nelec: tuple[int, int]) -> HeatBath:
        """Heat-bath screening for Hermitian tables; if spin-free, at any higher |Sz| too."""

    def stored(self, matrix: csr_array) -> Multiplier:
        """Products with a square matrix that `sparse.build_csr` made."""
