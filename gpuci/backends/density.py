"""The preparation for reduced density matrices that the native and CUDA backends share."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..determinants import CIVector, Determinants
from .links import INDEX_SHIFT, Parents, group_members, make_links
from .protocol import Array, Density

Lists = tuple[Determinants, Determinants]  # The determinants of the bra and of the ket.


class FixedSums:
    """The layout and scale of the fixed-point sums (kernels/rdm.h) that make up a `Density`.

    No entry exceeds ‖bra‖‖ket‖, so one unit is about 2⁻⁶² of that. If bra and ket are one state,
    the kernels take each pair of determinants once (`half`), and the adjoint is added here.
    """

    def __init__(self, bra: CIVector, ket: CIVector, particles: int, mixed: bool = True) -> None:
        self.norb, self.particles, self.half = ket.dets.norb, particles, bra is ket
        bound = bra.norm * ket.norm
        self.scale = math.ldexp(1.0, 62 - math.frexp(bound)[1])
        n, couples = self.norb, math.comb(self.norb, 2) * (particles == 2)
        self._shapes = [(2, n, n), (2, couples, couples), (n * (mixed and particles == 2),) * 4]
        self.size = sum(map(math.prod, self._shapes))

    def density(self, totals: np.ndarray) -> Density:
        """Add up a (copies, size) array of sums on the host, which may be overwritten."""
        for copy in totals[1:]:
            totals[0] += copy
        parts = np.split(totals[0], np.cumsum([math.prod(shape) for shape in self._shapes[:2]]))
        one, same, mixed = (part.reshape(s) for part, s in zip(parts, self._shapes, strict=True))
        if self.half:
            one, same = one + one.swapaxes(1, 2), same + same.swapaxes(1, 2)
            mixed = mixed + mixed.transpose(1, 0, 3, 2)
        return Density(one / self.scale, same / self.scale, mixed / self.scale)


@dataclass(frozen=True, eq=False)
class Families:
    """For each (N−1)-electron string, its family: the N-electron strings that contain it.

    Family f is members[start[f]:start[f + 1]]. Each member is a link (see `links`) to a string;
    its index is the orbital of the extra electron, and its sign that of annihilating it.
    """

    start: np.ndarray
    members: np.ndarray

    @property
    def count(self) -> int:
        return len(self.start) - 1


def families(bra: Determinants, ket: Determinants) -> tuple[Families, Families]:
    """The families of the bra's and of the ket's α strings, with one numbering for both."""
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
    """The single excitations between two lists' α strings, grouped by orbital pair.

    Returns (start, bras, kets), where the family members that p†q joins begin at
    start[p·norb + q]. With `half`, only the pairs with p ≥ q are listed.
    """
    bras, kets = families(bra, ket)
    family = np.repeat(np.arange(bras.count), np.diff(bras.start))
    left, right = group_members(kets.start, family, 64)
    left, right = bras.members[left], kets.members[right]
    p, q = ((links >> INDEX_SHIFT).astype(np.uint16) for links in (left, right))
    kept = np.flatnonzero(p >= q) if half else np.arange(len(p))
    pairs = p[kept] * np.uint16(ket.norb) + q[kept]
    kept = kept[_order(pairs)]
    return _starts(pairs, ket.norb**2), left[kept], right[kept]


def product_density(
    bra: CIVector,
    ket: CIVector,
    particles: int,
    one_spin: Callable[[FixedSums, Lists, Array, Array], Density],
    opposite: Callable[[FixedSums, Lists, Lists, Array, Array], np.ndarray],
    to_device: Callable[[np.ndarray], Array] = np.asarray,
) -> Density:
    """Assemble the (transition) density of two vectors over product spaces.

    Parameters
    ----------
    one_spin
        Computes the density of two lists of strings, summed over the columns of the bra's
        and the ket's matrices of coefficients.
    opposite
        Computes `Density.mixed` from the α strings, the β strings and those two matrices.
        If the sums are `half`, bra and ket are one state and only p ≥ q is needed.
    to_device
        Copies a matrix to the memory in which those two functions work.
    """
    half, sums = bra is ket, FixedSums(bra, ket, particles, mixed=False)
    (ket_alpha, ket_beta, right), (bra_alpha, bra_beta, left) = ket.factors(), bra.factors()
    right = to_device(right)
    left = right if half else to_device(left)
    alphas = ket_alpha if half else bra_alpha, ket_alpha
    betas = ket_beta if half else bra_beta, ket_beta

    def of_spin(lists: Lists, others: Lists, left: Array, right: Array) -> Density:
        if not np.array_equal(others[0].alpha, others[1].alpha):
            found = others[1].index(others[0])
            shared = np.flatnonzero(found >= 0)
            left, right = left[:, to_device(shared)], right[:, to_device(found[shared])]
        return one_spin(sums, lists, left, right)

    alpha = of_spin(alphas, betas, left, right)
    flips = half and np.array_equal(ket_alpha.alpha, ket_beta.alpha) and _is_flip_symmetric(right)
    beta = alpha if flips else of_spin(betas, alphas, left.T, right.T)
    mixed = opposite(sums, alphas, betas, left, right) if particles == 2 else alpha.mixed
    for p in range(len(mixed) if half else 0):
        mixed[:p, p] = mixed[p, :p].swapaxes(1, 2)
        mixed[p, p] = (mixed[p, p] + mixed[p, p].T) / 2
    one, same = np.stack([alpha.one[0], beta.one[0]]), np.stack([alpha.same[0], beta.same[0]])
    return Density(one, same, mixed)


def _is_flip_symmetric(matrix: Array) -> bool:
    """Whether C = ±Cᵀ exactly. The first row settles it for most other vectors."""
    return any(
        (matrix[0] == sign * matrix[:, 0]).all()
        and (matrix == (matrix.T if sign == 1 else -matrix.T)).all()
        for sign in (1, -1)
    )


def _starts(keys: np.ndarray, count: int) -> np.ndarray:
    return np.append(0, np.cumsum(np.bincount(keys, minlength=count))).astype(np.int64)


def _order(keys: np.ndarray) -> np.ndarray:
    return np.argsort(keys, kind="stable")
