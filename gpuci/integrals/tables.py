"""Integrals in the layout that kernels read, and the abelian symmetry that their zeros show."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain, product
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..errors import TooLargeError
from ..runtime import require_memory

MAX_PAIRS = 65535  # A kernel addresses a two-electron table with 32 bits.

_ROUNDING = 4 * np.finfo(float).eps
_SLAB_ENTRIES = 1 << 20  # Integrals are scanned this many at a time, to keep temporaries small.


@dataclass(frozen=True, eq=False)
class Tables:
    """O = Σ h[p,q] p†q + ½ Σ (pq|rs) p†r†sq, as C-contiguous arrays of one dtype.

    (pq|rs) is `table[pair[p, q], pair[r, s]]`. Tables that are equal for both spins are one
    object. Nothing may change them, since derived tables are cached.

    Attributes
    ----------
    h1
        (hα, hβ), each (norb, norb).
    same
        ((αα|αα), (ββ|ββ)), each a symmetric (pairs, pairs) matrix.
    mixed
        (αα|ββ), with the α pair as the row.
    packed
        Whether (pq|rs) = (qp|rs), so that pq and qp share an index. It says nothing
        about `h1`, which need not be symmetric or real.
    """

    h1: tuple[np.ndarray, np.ndarray]
    same: tuple[np.ndarray, np.ndarray]
    mixed: np.ndarray
    packed: bool

    @property
    def norb(self) -> int:
        return len(self.h1[0])

    @property
    def dtype(self) -> np.dtype:
        return self.mixed.dtype

    @property
    def spin_free(self) -> bool:
        return self.h1[0] is self.h1[1] and self.same[0] is self.mixed is self.same[1]

    @property
    def distinct(self) -> list[np.ndarray]:
        """The two-electron tables, each object once."""
        return list({id(table): table for table in (*self.same, self.mixed)}.values())

    def blocks(self, by_spin: bool) -> list[np.ndarray]:
        """The two-electron tables in callers' order: αα, αβ and ββ, or the one for all spins."""
        return [self.same[0], self.mixed, self.same[1]] if by_spin else [self.mixed]

    @cached_property
    def pair(self) -> np.ndarray:
        return pair_index(self.norb, self.packed)

    @cached_property
    def fields(self) -> np.ndarray:
        """[spin, 0 or 1, pq, k]: what an electron in k adds to h[p,q] of `spin`.

        [spin, 0] is (pq|kk) − (pk|kq) for an electron of that spin, [spin, 1] is (pq|kk) for
        one of the other spin.
        """
        p, q = pair_orbitals(self.norb, self.packed)
        kk = self.pair.diagonal()
        fields = np.empty((2, 2, len(p), self.norb), self.dtype)
        for spin, table in enumerate(self.same):
            if spin and table is self.same[0]:
                fields[1, 0] = fields[0, 0]
            else:
                fields[spin, 0] = table[:, kk] - table[self.pair[p], self.pair.T[q]]
        fields[0, 1], fields[1, 1] = self.mixed[:, kk], self.mixed[kk].T
        return fields

    @cached_property
    def coupled_pairs(self) -> np.ndarray:
        """[spin, pq]: whether the pair has any non-zero integral with the other spin."""
        rows = self.mixed.any(axis=1)
        return np.stack([rows, rows if self.spin_free else self.mixed.any(axis=0)])

    @cached_property
    def same_spin_level(self) -> int:
        """The most electrons of one spin that an element can move: 1 for lattice models, or 2."""
        p, q = pair_orbitals(self.norb, self.packed)
        rows = [self.coupled_pairs[0]] if self.spin_free else [t.any(axis=1) for t in self.same]
        return 2 if any(np.any(used & (p != q)) for used in rows) else 1

    @cached_property
    def hops(self) -> np.ndarray:
        """[p, q]: whether a single excitation between the two, either way, can have an element."""
        used = np.any(self.h1, axis=0) | np.take(self.fields.any(axis=(0, 1, 3)), self.pair)
        return np.ascontiguousarray((used | used.T) & ~np.eye(self.norb, dtype=bool))

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether O equals its adjoint, to the rounding of its integrals."""
        p, q = pair_orbitals(self.norb, self.packed)
        mirror, step = self.pair[q, p], max(1, _SLAB_ENTRIES // len(p))
        tables = [] if self.packed and self.dtype.kind == "f" else self.distinct
        slabs = (
            (table[start : start + step], table[mirror[start : start + step]][:, mirror])
            for table, start in product(tables, range(0, len(p), step))
        )
        pairs = chain(((h, h.T) for h in self.h1), slabs)
        return all((np.abs(a - b.conj()) <= _ROUNDING * np.abs(a).max()).all() for a, b in pairs)

    @cached_property
    def parities(self) -> np.ndarray:
        """`conserved_parities` that hold exactly."""
        return self.conserved_parities(0.0)

    def conserved_parities(self, tolerance: float) -> np.ndarray:
        """A uint64 label per orbital, whose XOR over a determinant's electrons is conserved.

        This finds the Abelian symmetry from the zeros of the integrals, and needs no `orbsym`.
        Integrals no larger than `tolerance` count as zero. Each bit of a label is one parity.
        The method is Gaussian elimination over GF(2): each set of orbitals that `h1` connects
        starts with a parity of its own, and each integral that breaks some parities removes one.
        """
        connected = np.abs(self.h1).max(axis=0) > tolerance
        components = connected_components(connected, directed=False)[1]
        labels = np.uint64(1) << (components % 64).astype(np.uint64)
        labels ^= labels[0]  # All determinants share the parity of the electron count.
        p, q = pair_orbitals(self.norb, self.packed)
        step = max(1, _SLAB_ENTRIES // len(p))
        for table, start in product(self.distinct, range(0, len(p), step)):
            if not labels.any():
                break
            block = table[start : start + step]
            present = np.abs(block) > tolerance if tolerance else block != 0
            while present.any():
                pair_labels = labels[p] ^ labels[q]
                present &= pair_labels[start : start + step, None] != pair_labels
                row, column = np.unravel_index(present.argmax(), present.shape)
                if present[row, column]:
                    broken = int(pair_labels[start + row] ^ pair_labels[column])
                    labels[labels & np.uint64(broken & -broken) != 0] ^= np.uint64(broken)
        return labels

    def largest_forbidden(self, labels: np.ndarray) -> float:
        """The largest integral that irrep `labels`, which multiply by XOR, require to be zero."""
        pairs = np.bitwise_xor(*(labels[p] for p in pair_orbitals(self.norb, self.packed)))
        largest = np.abs(np.array(self.h1)[:, labels[:, None] != labels]).max(initial=0)
        for table in self.distinct:
            for row, label in zip(table, pairs, strict=True):
                largest = np.abs(row[pairs != label]).max(initial=largest)
        return float(largest)

    def without_forbidden(self, labels: np.ndarray) -> "Tables":
        """A copy in which the integrals that `labels` forbid are exactly zero."""
        pairs = np.bitwise_xor(*(labels[p] for p in pair_orbitals(self.norb, self.packed)))
        new = {id(h): np.where(labels[:, None] == labels, h, 0) for h in self.h1}
        new |= {id(table): np.where(pairs[:, None] == pairs, table, 0) for table in self.distinct}
        h_up, h_down, up, down, mixed = (new[id(x)] for x in (*self.h1, *self.same, self.mixed))
        return Tables((h_up, h_down), (up, down), mixed, self.packed)

    def exchange_integrals(self) -> list[np.ndarray]:
        """K[p,q] = (pq|qp), for α and for β orbitals."""
        return [table[self.pair, self.pair.T] for table in self.same]

    def occupation_energies(self) -> tuple[np.ndarray, np.ndarray]:
        """(e, V) over spin-orbitals, α first, such that ⟨D|O|D⟩ = e·n + ½ n·V·n."""
        (aa, ab), (bb, ba) = self.fields[:, :, self.pair.diagonal()]
        return np.concatenate([h.diagonal() for h in self.h1]), np.block([[aa, ab], [ba, bb]])


def occupied_energy(occupied: np.ndarray, single: np.ndarray, paired: np.ndarray) -> Any:
    """e·n + ½ n·V·n along the last axis, from `Tables.occupation_energies`."""
    return ((single + occupied @ paired / 2) * occupied).sum(axis=-1)


def pair_count(norb: int, packed: bool) -> int:
    return norb * (norb + 1) // 2 if packed else norb * norb


@lru_cache(maxsize=8)
def pair_index(norb: int, packed: bool) -> np.ndarray:
    """(norb, norb) int32, read-only: PySCF's triangular index if packed, else p·norb + q."""
    p, q = np.indices((norb, norb), np.int32)
    high = np.maximum(p, q)
    index = high * (high + 1) // 2 + np.minimum(p, q) if packed else p * norb + q
    index.flags.writeable = False
    return index


@lru_cache(maxsize=8)
def pair_orbitals(norb: int, packed: bool) -> tuple[np.ndarray, np.ndarray]:
    """(p, q) of each pair index, read-only."""
    p, q = np.tril_indices(norb) if packed else np.divmod(np.arange(norb * norb), norb)
    p.flags.writeable = q.flags.writeable = False
    return p, q


def empty_table(norb: int, packed: bool, dtype: np.dtype | type) -> np.ndarray:
    """A two-electron table of zeros, or TooLargeError."""
    pairs = pair_count(norb, packed)
    if pairs > MAX_PAIRS:
        raise TooLargeError(
            f"{norb} orbitals pass the limit for two-electron integrals: 361 orbitals with 8-fold "
            "symmetry, 255 otherwise; choose an active space"
        )
    what = f"the two-electron table of {norb} orbitals"
    require_memory(pairs * pairs * np.dtype(dtype).itemsize, what, "choose a smaller active space")
    return np.zeros((pairs, pairs), dtype)
