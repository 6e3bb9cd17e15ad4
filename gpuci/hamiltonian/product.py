"""Products over a whole product space, through the smallest block that holds each vector."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeGuard

import numpy as np

from ..backends.layout import string_labels
from ..backends.protocol import Array, Backend, Block, Multiplier, Sector
from ..determinants import Determinants, ProductSpace
from ..determinants.strings import find_rows
from ..errors import InputError
from ..integrals import Integrals, Tables
from ..integrals.irreps import irrep_readings

_FEW_STRINGS = 64
_LARGE_MATRIX = 1 << 24  # Entries between the strings of one spin.
_SMALLEST_INSPECTED = 1 << 14  # Below this, setting up a block costs more than it saves.
_SAMPLES = 256


def is_factored(dets: Determinants) -> TypeGuard[ProductSpace]:
    """Whether `Backend.product` suits these determinants better than a list does.

    It stores the matrix of each spin, which is most of H if the other spin has few strings.
    """
    if not isinstance(dets, ProductSpace):
        return False
    sizes = len(dets.alpha_strings), len(dets.beta_strings)
    (few, _), (many, electrons) = sorted(zip(sizes, dets.nelec, strict=True))
    reached = sum(math.comb(electrons, k) * math.comb(dets.norb - electrons, k) for k in range(3))
    return few > _FEW_STRINGS or (few > 1 and many * min(many, reached) <= _LARGE_MATRIX)


@dataclass(frozen=True)
class _ProjectedBlock:
    """A block's operator on vectors of the whole space."""

    engine: Backend
    block: Block

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        for vector, product in zip(vectors, out, strict=True):
            # The result's own memory holds the compressed vector until it is needed.
            part = product[: self.block.size]
            part[:] = self.block.compress(vector)
            result = self.engine.xp.empty_like(part)
            self.block.multiply(part[None], result[None], shift)
            product.fill(0)
            self.block.expand(result, product)


class FactoredOperator:
    """A Multiplier that notices exact spin-flip or point-group symmetry of a vector."""

    def __init__(self, engine: Backend, tables: Tables, space: ProductSpace) -> None:
        self._engine, self._tables, self._space = engine, tables, space
        self._blocks: dict[tuple[int | None, int], Block] = {}
        self._named: dict[tuple[int, int], Block] = {}

    @cached_property
    def whole(self) -> Block:
        return self._engine.product(self._tables, self._space, None)

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        if len(self._space) < _SMALLEST_INSPECTED or self._engine.name == "numpy":
            self.whole.multiply(vectors, out, shift)
            return
        for vector, product in zip(vectors, out, strict=True):
            label, flip = self._label_of(vector), self._flip_of(vector)
            if label is None and not flip:
                self.whole.multiply(vector[None], product[None], shift)
                continue
            _ProjectedBlock(self._engine, self._block(label, flip)).multiply(
                vector[None], product[None], shift
            )

    def within(self, ints: Integrals, irrep: int | None, flip: int) -> Multiplier:
        """The operator on the part of a vector that has this irrep and spin-flip sign."""
        if flip and self._swapped is None:
            raise InputError(
                "spin_flip needs restricted integrals, and the same strings for both spins"
            )
        if irrep is None:
            return _ProjectedBlock(self._engine, self._block(None, flip)) if flip else self.whole
        if (irrep, flip) not in self._named:
            readings = (Sector(*reading, flip) for reading in irrep_readings(ints, irrep))
            blocks = (self._engine.product(self._tables, self._space, x) for x in readings)
            if (block := next((block for block in blocks if block.size), None)) is None:
                raise InputError(f"no vector of the space has irrep={irrep}, spin_flip={flip}")
            self._named[irrep, flip] = block
        return _ProjectedBlock(self._engine, self._named[irrep, flip])

    def _block(self, label: int | None, flip: int) -> Block:
        if (label, flip) not in self._blocks:
            no_labels = np.zeros(self._space.norb, np.uint64)
            sector = Sector(no_labels if label is None else self._tables.parities, label or 0, flip)
            self._blocks[label, flip] = self._engine.product(self._tables, self._space, sector)
        return self._blocks[label, flip]

    # A sample of the entries rules a symmetry out at no cost; all of them must then confirm it.

    def _label_of(self, vector: Array) -> int | None:
        """The label of the one point-group block outside which the vector is zero."""
        alpha, beta = self._sample
        present = self._entries(vector, alpha, beta) != 0
        if present.all() or not self._tables.parities.any():
            return None
        xp, columns = self._engine.xp, len(self._space.beta_strings)
        if not present.any():
            alpha, beta = np.divmod([int(xp.argmax(vector != 0))], columns)
            present = np.ones(1, bool)
        labels = set((self._labels[0][alpha] ^ self._labels[1][beta])[present].tolist())
        if len(labels) > 1:
            return None
        label = labels.pop()
        inside = xp.count_nonzero(self._block(label, 0).compress(vector) != 0)
        return label if inside == xp.count_nonzero(vector != 0) else None

    def _flip_of(self, vector: Array) -> int:
        """1 or -1 if c(β, α) = ±c(α, β), else 0."""
        if self._swapped is None:
            return 0
        (alpha, beta), (as_beta, as_alpha) = self._sample, self._swapped
        entries = self._entries(vector, alpha, beta)
        mirrored = self._entries(vector, as_alpha[beta], as_beta[alpha])
        for flip in (1, -1):
            likely = np.array_equal(entries, flip * mirrored)
            if likely and not (self._block(None, -flip).compress(vector) != 0).any():
                return flip
        return 0

    def _entries(self, vector: Array, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        positions = self._engine.to_device(alpha * len(self._space.beta_strings) + beta)
        return self._engine.to_host(vector[positions])

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        positions = np.random.default_rng(0).integers(len(self._space), size=_SAMPLES)
        return np.divmod(positions, len(self._space.beta_strings))

    @cached_property
    def _labels(self) -> list[np.ndarray]:
        sets = self._space.alpha_strings, self._space.beta_strings
        return [string_labels(strings, self._tables.parities) for strings in sets]

    @cached_property
    def _swapped(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Each α string's place among the β strings and the reverse, if spin flip is conserved."""
        alpha, beta = self._space.alpha_strings, self._space.beta_strings
        if not self._tables.spin_free or len(alpha) != len(beta):
            return None
        as_beta = find_rows(beta, alpha)
        return None if (as_beta < 0).any() else (as_beta, np.argsort(as_beta))
