"""What the compiled density kernels need prepared, on any device."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..determinants import Determinants
from ..states import State
from .links import INDEX_SHIFT, Parents, fellows, make_links
from .protocol import Density

Lists = tuple[Determinants, Determinants]  # Bra and ket.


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

    def density(self, totals: np.ndarray) -> Density:
        """From (copies, size) sums on the host, which this may overwrite."""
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
    parents = Parents.of(rows, norb, electrons)

    def side(chosen: slice) -> Families:
        ids, orbitals = parents.ids[chosen].ravel(), parents.orbitals[chosen]
        links = make_links(np.arange(len(orbitals))[:, None], orbitals, np.arange(electrons))
        return Families(_starts(ids, len(parents.start) - 1), links.ravel()[_order(ids)])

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
    left, right = fellows(kets.start, family, 64)
    left, right = bras.members[left], kets.members[right]
    p, q = ((links >> INDEX_SHIFT).astype(np.uint16) for links in (left, right))
    kept = np.flatnonzero(p >= q) if half else np.arange(len(p))
    pairs = p[kept] * np.uint16(ket.norb) + q[kept]
    kept = kept[_order(pairs)]
    return _starts(pairs, ket.norb**2), left[kept], right[kept]


def product_density(
    bra: State,
    ket: State,
    particles: int,
    one_spin: Callable[[FixedSums, Lists, np.ndarray, np.ndarray], Density],
    opposite: Callable[[Lists, Lists, np.ndarray, np.ndarray, bool], np.ndarray],
) -> Density:
    """The density of two product spaces, from a backend's two parts.

    Args:
        one_spin: The density of lists of strings, summed over the columns of two matrices.
        opposite: `Density.mixed` from the α strings, the β strings and the two matrices. If its
            last argument is true, they are one state and only p ≥ q is needed.
    """
    half = bra is ket
    ket_alpha, ket_beta, right = ket.factors()
    bra_alpha, bra_beta, left = (ket_alpha, ket_beta, right) if half else bra.factors()
    alphas, betas = (bra_alpha, ket_alpha), (bra_beta, ket_beta)

    def of_spin(lists: Lists, others: Lists, left: np.ndarray, right: np.ndarray) -> Density:
        if not np.array_equal(others[0].alpha, others[1].alpha):
            found = others[1].index(others[0])
            left, right = left[:, found >= 0], right[:, found[found >= 0]]
        return one_spin(FixedSums(bra, ket, particles, mixed=False), lists, left, right)

    alpha = of_spin(alphas, betas, left, right)
    flips = half and np.array_equal(ket_alpha.alpha, ket_beta.alpha) and _is_flip_symmetric(right)
    beta = alpha if flips else of_spin(betas, alphas, left.T, right.T)
    mixed = opposite(alphas, betas, left, right, half) if particles == 2 else alpha.mixed
    for p in range(len(mixed) if half else 0):
        mixed[:p, p] = mixed[p, :p].swapaxes(1, 2)
        mixed[p, p] = (mixed[p, p] + mixed[p, p].T) / 2
    one, same = np.stack([alpha.one[0], beta.one[0]]), np.stack([alpha.same[0], beta.same[0]])
    return Density(one, same, mixed)


def _is_flip_symmetric(matrix: np.ndarray) -> bool:
    """Whether C = ±Cᵀ exactly. The first row settles it for most other vectors."""
    return any(
        np.array_equal(matrix[0], sign * matrix[:, 0])
        and np.array_equal(matrix, matrix.T if sign == 1 else -matrix.T)
        for sign in (1, -1)
    )


def _starts(keys: np.ndarray, count: int) -> np.ndarray:
    return np.append(0, np.cumsum(np.bincount(keys, minlength=count))).astype(np.int64)


def _order(keys: np.ndarray) -> np.ndarray:
    return np.argsort(keys, kind="stable")
