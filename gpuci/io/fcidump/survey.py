"""What the lines of a file reveal about its dialect."""

from collections.abc import Iterable

import numpy as np

from ...determinants.strings import row_hashes
from ...errors import InputError
from .body import MAX_INDEX, Batch, Body

# Smaller integrals may be rounding noise, or fall on either side of a writer's threshold.
SIGNIFICANT = 1e-6
_MAX_CONSTANTS = 1000


class Survey:
    """Facts gathered in one pass."""

    def __init__(self) -> None:
        self.largest_index = 0
        self.one_electron_lines = self.two_electron_lines = 0
        self.largest_one_electron_index = 0
        self.imaginary_one = self.imaginary_two = 0.0
        self.constants: list[tuple[int, complex]] = []  # (line, value) of each `0 0 0 0`
        # |(pq|qp)| and |(pq|pq)| by the unordered pair. For real orbitals they are one integral.
        self._exchange: dict[int, float] = {}
        self._pair_hopping: dict[int, float] = {}

    def add(self, batch: Batch) -> None:
        one, two = batch.one, batch.two
        self.largest_index = max(self.largest_index, batch.largest_index)
        self.largest_one_electron_index = int(
            one.indices.max(initial=self.largest_one_electron_index)
        )
        self.one_electron_lines += len(one)
        self.two_electron_lines += len(two)
        if np.iscomplexobj(two.values):
            self.imaginary_one = np.abs(one.values.imag).max(initial=self.imaginary_one)
            self.imaginary_two = np.abs(two.values.imag).max(initial=self.imaginary_two)
        constants = batch.constants
        self.constants += zip(constants.numbers.tolist(), constants.values.tolist(), strict=True)
        if len(self.constants) > _MAX_CONSTANTS:
            raise InputError(f"over {_MAX_CONSTANTS} lines give the core energy; keep one")
        p, q, r, s = two.indices
        for seen, found in (
            (self._exchange, (p == s) & (q == r)),
            (self._pair_hopping, (p == r) & (q == s)),
        ):
            rows = np.flatnonzero(found & (p != q))
            pairs = np.maximum(p[rows], q[rows]) * (MAX_INDEX + 1) + np.minimum(p[rows], q[rows])
            seen.update(zip(pairs.tolist(), np.abs(two.values[rows]).tolist(), strict=True))

    @property
    def has_exchange(self) -> bool:
        return bool(self._exchange or self._pair_hopping)

    @property
    def has_lone_exchange(self) -> bool:
        """Some (pq|qp) is listed without (pq|pq), as complex orbitals allow."""
        return _has_lone(self._exchange, self._pair_hopping)

    @property
    def has_lone_pair_hopping(self) -> bool:
        """Some (pq|pq) is listed without (pq|qp).

        No orbitals have |(pq|pq)| > (pq|qp), so the writer must rely on 8-fold symmetry.
        """
        return _has_lone(self._pair_hopping, self._exchange)


def _has_lone(listed: dict[int, float], partners: dict[int, float]) -> bool:
    return any(listed[pair] > SIGNIFICANT for pair in listed.keys() - partners.keys())


def conserves_lz(body: Body, m: list[int]) -> bool:
    """Whether mp − mq + mr − ms = 0 on every two-electron line."""
    for p, q, r, s in _significant_indices(body):
        mp, mq, mr, ms = np.take(m, np.stack([p, q, r, s]) - 1, mode="wrap")
        if np.any(mp - mq + mr - ms):
            return False
    return True


def lists_fourfold_in_full(body: Body) -> bool:
    """Whether every (pq|rs) comes with its (qp|sr), and yet not every one with its (qp|rs)."""
    # Sums of hashes compare the sets of indices without storing them.
    sums = np.zeros(3, np.uint64)
    for p, q, r, s in _significant_indices(body):
        orders = np.array([(p, q, r, s), (q, p, s, r), (q, p, r, s)], np.uint64)
        sums += np.array([row_hashes(order.T).sum() for order in orders], np.uint64)
    return bool(sums[0] == sums[1] != sums[2])


def _significant_indices(body: Body) -> Iterable[np.ndarray]:
    return (batch.two[np.abs(batch.two.values) > SIGNIFICANT].indices for batch in body)
