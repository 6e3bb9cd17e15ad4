"""What a backend provides. Callers have checked every argument before it gets here."""

from collections.abc import Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Literal, Protocol

import numpy as np
from scipy.sparse import csr_array

from ..determinants import Determinants, ProductSpace
from ..determinants.vectors import CIVector
from ..integrals import Tables
from .heat_bath import HeatBath

Array = Any  # An array of the backend's `xp`: on the device for CUDA, else on the host.


@dataclass(frozen=True)
class EntryFilter:
    """Which entries a sparse matrix stores. Zeros never are.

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
    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        """out[k] = (O + shift) vectors[k], for C-contiguous (k, N) arrays of the tables' dtype."""


class Coupling(Multiplier, Protocol):
    """The rows of ⟨bra|O|ket⟩, found in time proportional to their entries."""

    shape: tuple[int, int]
    dtype: np.dtype

    def count(self, selection: EntryFilter, rows: np.ndarray | None = None) -> np.ndarray:
        """The stored entries in each row, or in each of `rows`: int64, on the host."""

    def fill(
        self, selection: EntryFilter, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray
    ) -> None:
        """Write each row, sorted, into host arrays; `indptr` (int64) sums up `count`."""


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
    """Host arrays of ⟨bra|…|ket⟩. The last two are empty if only `one` was asked for.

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
        (m, N): the vectors, and the operator's products with them.
    weights
        (k, m), C-contiguous and of the basis's dtype.
    values
        (k,).
    floors
        (k,), the least denominator of each pair's correction.
    """

    basis: Array
    images: Array
    weights: np.ndarray
    values: np.ndarray
    floors: np.ndarray


class VectorAlgebra(Protocol):
    """Work on the rows of C-contiguous (k, N) arrays of one dtype. Small matrices are on the host.

    Every sum over the N components in an iteration of the eigensolver is one of these.
    """

    def overlaps(self, left: Array, right: Array) -> np.ndarray:
        """[i, j] = ⟨left[i]|right[j]⟩."""

    def combine(self, weights: np.ndarray, vectors: Array, out: Array) -> None:
        """out = weights @ vectors, where `out` may be rows of `vectors`."""

    def corrections(self, pairs: RitzPairs, diagonal: Array, out: Array) -> np.ndarray:
        """The norms of the residuals r, with out = r / max(|diagonal − value|, floor)."""


@dataclass(frozen=True, eq=False)
class Replacements:
    """⟨bra|p†q|ket⟩ = sign between the strings of one spin, in groups by bra or by orbital pair.

    Attributes
    ----------
    start
        int64: the first entry of each group, and the number of entries.
    other
        int32: whichever of bra and pair does not name the group.
    ket
        int32.
    sign
        float64.
    """

    start: np.ndarray
    other: np.ndarray
    ket: np.ndarray
    sign: np.ndarray


@dataclass(frozen=True, eq=False)
class ExchangeLinks:
    """−Σ (p†q)α (q†p)β on a product space; `alpha` is grouped by bra and `beta` by pair."""

    rows: int
    columns: int
    pairs: int
    alpha: Replacements
    beta: Replacements


class Backend(Hashable, Protocol):
    name: str
    xp: ModuleType

    def scope(self) -> AbstractContextManager[None]:
        """Surrounds all use of `xp`: it selects the device, and explains a lack of its memory."""

    def available_memory(self, enough: float = 0) -> int:
        """Bytes that can still be allocated for arrays of `xp`. It is exact below `enough`."""

    def to_device(self, array: Any) -> Array:
        """The array in this backend's memory, copied only if it is elsewhere."""

    def to_host(self, array: Array, out: np.ndarray | None = None) -> np.ndarray:
        """The array in host memory: in a C-contiguous `out`, or copied only if it is elsewhere."""

    def excitations(self, bra: Determinants, ket: Determinants) -> tuple[Array, Array]:
        """Level (int16) and phase (int8) of all pairs; the total electron counts are equal."""

    def elements(self, tables: Tables, bra: Determinants, ket: Determinants, shift: float) -> Array:
        """Dense ⟨bra|O + shift|ket⟩ for lists of equal (nα, nβ)."""

    def diagonal(self, tables: Tables, dets: Determinants) -> Array:
        """The real part of ⟨I|O|I⟩."""

    def couple(self, tables: Tables, bra: Determinants, ket: Determinants) -> Coupling:
        """For lists of equal (nα, nβ)."""

    def product(self, tables: Tables, space: ProductSpace, sector: Sector | None) -> Block:
        """A block of a product space; for None the whole space, in its own order."""

    def density(self, bra: CIVector, ket: CIVector, particles: int) -> Density:
        """Up to 1 or 2 particles, for real, non-zero vectors of equal (nα, nβ)."""

    def store(self, coupling: Any, selection: EntryFilter) -> Multiplier:
        """Products with a Coupling's matrix, kept in this backend's memory.

        It may have fewer rows than columns; a product's shift must then be zero.
        """

    def vectors(self) -> VectorAlgebra: ...

    def fill_uniform(self, generator: np.random.PCG64, out: Array) -> None:
        """Write the generator's next numbers between 0 and 1 into a contiguous float64 vector."""

    def raised_squares(self, dets: Determinants, vectors: np.ndarray) -> np.ndarray:
        """‖S⁺c‖² of each row of a host array over a list."""

    def exchange(self, links: ExchangeLinks) -> Multiplier:
        """For real or complex vectors."""

    def heat_bath(self, tables: Tables, nelec: tuple[int, int]) -> HeatBath:
        """Heat-bath screening for Hermitian tables."""

    def stored(self, matrix: csr_array) -> Multiplier:
        """Products with a square matrix that `sparse.build_csr` made."""
