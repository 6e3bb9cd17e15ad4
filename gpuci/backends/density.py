"""What the compiled density kernels need prepared, on any device."""

import math
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from .. import strings
from ..determinants import Determinants
from ..memory import require_memory
from ..states import State
from ..tables import pair_index
from .protocol import Density


class DensityPattern:
    """Stands in for Tables when lists are indexed: which pairs of determinants to visit."""

    def __init__(self, norb: int, particles: int, half: bool) -> None:
        self.norb, self.same_spin_level = norb, particles
        self.pair = pair_index(norb, packed=False)
        self.parities = np.zeros(norb, np.uint64)
        self.coupled_pairs = np.full((2, norb * norb), particles == 2)
        if half:
            self.coupled_pairs[0] &= np.tri(norb, dtype=bool).ravel()


class FixedSums:
    """The arrays of a Density in a row, as the fixed-point numbers of kernels/rdm.h.

    No entry exceeds ‖bra‖‖ket‖, so one unit is about 2⁻⁶² of that. If bra and ket are one state,
    the kernels take each pair of determinants once (`half`), and the adjoint is added here.
    """

    def __init__(self, bra: State, ket: State, particles: int, mixed: bool = True) -> None:
        self.norb, self.particles, self.half = ket.dets.norb, particles, bra is ket
        bound = _norm(ket.vector) ** 2 if self.half else _norm(bra.vector) * _norm(ket.vector)
        self.scale = math.ldexp(1.0, 62 - math.frexp(bound)[1])
        n, couples = self.norb, math.comb(self.norb, 2) * (particles == 2)
        self._shapes = [(2, n, n), (2, couples, couples), (n * (mixed and particles == 2),) * 4]
        self.size = sum(map(math.prod, self._shapes))

    def allocate(self, xp: ModuleType, copies: int = 1) -> "FixedSums":
        self.array = xp.zeros((copies, self.size), np.int64)
        return self

    def density(self, totals: np.ndarray) -> Density:
        """From the host copy of `array`, which this may overwrite."""
        for copy in totals[1:]:
            totals[0] += copy
        parts = np.split(totals[0], np.cumsum([math.prod(shape) for shape in self._shapes[:2]]))
        one, same, mixed = (part.reshape(s) for part, s in zip(parts, self._shapes, strict=True))
        if self.half:
            one, same = one + one.swapaxes(1, 2), same + same.swapaxes(1, 2)
            mixed = mixed + mixed.transpose(1, 0, 3, 2)
        return Density(one / self.scale, same / self.scale, mixed / self.scale)


def _norm(vector: np.ndarray) -> float:
    # BLAS would wake its threads, which then spin against the kernels'.
    return math.sqrt(np.einsum("i,i->", vector, vector))


@dataclass(frozen=True, eq=False)
class Families:
    """The strings that leave each parent when they lose an electron.

    Family f is members[start[f]:start[f + 1]]: links (kernels/links.h) to the string, whose
    index is the orbital and whose sign is that of removing it.
    """

    start: np.ndarray
    members: np.ndarray

    @property
    def count(self) -> int:
        return len(self.start) - 1


def families(bra: Determinants, ket: Determinants) -> tuple[Families, Families]:
    """The families of two lists' α strings, numbered alike."""
    norb, electrons = ket.norb, ket.nelec[0]
    rows = ket.alpha if bra is ket else np.vstack([bra.alpha, ket.alpha])
    orbitals = strings.occupied_orbitals(rows, norb, electrons)
    parents = rows[:, None] ^ strings.orbital_masks(norb)[orbitals]
    first, ids = strings.unique_rows(parents.reshape(-1, rows.shape[1]))

    def side(chosen: slice) -> Families:
        own = ids.reshape(orbitals.shape)[chosen]
        string, place = np.indices(own.shape, np.uint64)
        links = string | orbitals[chosen].astype(np.uint64) << 31 | place << 63
        return Families(_starts(own.ravel(), len(first)), links.ravel()[_order(own.ravel())])

    kets = side(slice(len(rows) - len(ket), None))
    return kets if bra is ket else side(slice(len(bra))), kets


def links_by_pair(
    bra: Determinants, ket: Determinants, half: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(start, bras, kets): the family members that p†q joins, for each p·norb + q.

    With `half`, only those with p ≥ q.
    """
    bras, kets = families(bra, ket)
    family = np.repeat(np.arange(bras.count), np.diff(bras.start))
    sizes = np.diff(kets.start)[family]
    require_memory(64 * int(sizes.sum()), "linking the strings", "use a smaller space")
    offsets = np.repeat(kets.start[family] - (np.cumsum(sizes) - sizes), sizes)
    left, right = np.repeat(bras.members, sizes), kets.members[offsets + np.arange(len(offsets))]
    p, q = ((links >> 31).astype(np.uint16) for links in (left, right))
    kept = np.flatnonzero(p >= q) if half else np.arange(len(p))
    pairs = p[kept] * np.uint16(ket.norb) + q[kept]
    kept = kept[_order(pairs)]
    return _starts(pairs, ket.norb**2), left[kept], right[kept]


def complete_mixed(mixed: np.ndarray) -> None:
    """Fill in p < q from p > q, for the density of one real state."""
    for p in range(len(mixed)):
        mixed[:p, p] = mixed[p, :p].swapaxes(1, 2)
        mixed[p, p] = (mixed[p, p] + mixed[p, p].T) / 2


def _starts(keys: np.ndarray, count: int) -> np.ndarray:
    return np.append(0, np.cumsum(np.bincount(keys, minlength=count))).astype(np.int64)


def _order(keys: np.ndarray) -> np.ndarray:
    return np.argsort(keys, kind="stable")
