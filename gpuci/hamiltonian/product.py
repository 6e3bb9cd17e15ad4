"""Operators on product spaces, which hold every pair of an α and a β string.

The backends form σ = Hc from the excitations of each spin's strings, without listing the
determinants: Knowles and Handy, Chem. Phys. Lett. 111, 315 (1984); Olsen, Roos, Jørgensen and
Jensen, J. Chem. Phys. 89, 2185 (1988). This module sends each vector to the smallest symmetry
block that holds it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backends import Array, Backend, Block, Multiplier, Sector
from ..backends.layout import string_labels
from ..determinants import ProductSpace, find_rows
from ..errors import InputError, Message
from ..integrals import Integrals, irrep_readings
from ..runtime import require_memory
from .operator import ListBlock, SpaceOperator
from .sectors import has_product_blocks, is_string_driven

_SMALLEST_INSPECTED = 1 << 14  # With fewer determinants, a symmetry block costs more than it saves.
_SAMPLES = 256  # This many coefficients of a vector are read first, to rule a symmetry out cheaply.


@dataclass(frozen=True)
class ProjectedBlock:
    """A block's operator as a `Multiplier` of vectors over the whole space."""

    backend: Backend
    block: Block

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        for vector, sigma in zip(vectors, out, strict=True):
            part = self.block.compress(vector)
            if len(part) <= len(sigma):  # The result's memory is unused so far, and saves a vector.
                sigma[: len(part)] = part
                part = sigma[: len(part)]
            result = self.backend.xp.empty_like(part)
            self.block.multiply(part[None], result[None], shift)
            sigma.fill(0)
            self.block.expand(result, sigma)


class EmbeddedListBlock(ListBlock):
    """A sector with the coordinates of a list, which multiplies within the whole product space.

    Free memory decides whether a space with few strings of one spin is string-driven, and the
    layout of a checkpoint must not depend on that.
    """

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        whole, sigma = self._backend.xp.zeros((2, 1, len(self._operator.ket)), vectors.dtype)
        for vector, row in zip(vectors, out, strict=True):
            whole[0, self._positions] = vector
            self._operator.multiply(whole, sigma, shift)
            row[:] = sigma[0, self._positions]

    def prepare(self) -> None:
        """The list's index is not needed."""

    def store(self, free_bytes: float) -> float:
        return 0


class ProductOperator(SpaceOperator):
    """An operator within a product space. It works as on a list unless a symmetry is named."""

    ket: ProductSpace

    def within(self, ints: Integrals, irrep: int | None, flip: int) -> Multiplier:
        if flip and self._swapped is None:
            raise InputError(
                "spin_flip needs restricted integrals, and the same strings for both spins"
            )
        if irrep is None:
            return self._block(None, flip) if flip else self._whole
        if ("irrep", irrep, flip) not in self._cache:
            readings = (Sector(*reading, flip) for reading in irrep_readings(ints, irrep))
            blocks = (self.backend.product(self.tables, self.ket, x) for x in readings)
            if (block := next((block for block in blocks if block.size), None)) is None:
                template = "no vector of the space has {irrep}, spin_flip={}"
                raise InputError(Message(template, flip, irrep=irrep))
            self._cache["irrep", irrep, flip] = ProjectedBlock(self.backend, block)
        return self._cache["irrep", irrep, flip]

    def _block(self, label: int | None, flip: int) -> ProjectedBlock:
        """Return the block with this label of the conserved parities (None for any) and sign."""
        if ("label", label, flip) not in self._cache:
            parities = np.zeros(self.ket.norb, np.uint64) if label is None else self.tables.parities
            block = self.backend.product(self.tables, self.ket, Sector(parities, label or 0, flip))
            self._cache["label", label, flip] = ProjectedBlock(self.backend, block)
        return self._cache["label", label, flip]

    @property
    def _whole(self) -> Multiplier:
        return self.coupling

    @cached_property
    def _cache(self) -> dict[tuple[str, int | None, int], ProjectedBlock]:
        return {}

    @cached_property
    def _swapped(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Each α string's index among the β strings and the reverse, if spin flip is conserved."""
        alpha, beta = self.ket.alpha_strings, self.ket.beta_strings
        if not self.tables.spin_free or len(alpha) != len(beta):
            return None
        as_beta = find_rows(beta, alpha)
        return None if (as_beta < 0).any() else (as_beta, np.argsort(as_beta))


class StringDrivenOperator(ProductOperator):
    """The string-driven product, which notices a vector's spin-flip or point-group symmetry.

    A sample of the coefficients rules a symmetry out at no cost. All of them must then confirm it.
    """

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        if len(self.ket) < _SMALLEST_INSPECTED or self.backend.name == "numpy":
            self._whole.multiply(vectors, out, shift)
            return
        for vector, sigma in zip(vectors, out, strict=True):
            label, flip = self._label_of(vector), self._flip_of(vector)
            smallest = self._block(label, flip) if label is not None or flip else self._whole
            smallest.multiply(vector[None], sigma[None], shift)

    def diagonal(self) -> Array:
        return self._whole.diagonal()

    def _blocks(self, sectors: list[Sector]) -> list[Block]:
        if not has_product_blocks(self.ket):
            return super()._blocks(sectors)
        return [self.backend.product(self.tables, self.ket, sector) for sector in sectors]

    def _list_block(self, rows: np.ndarray) -> Block:
        return (ListBlock if is_string_driven(self.ket) else EmbeddedListBlock)(self, rows)

    def _label_of(self, vector: Array) -> int | None:
        """Return the label of the one point-group block outside which the vector is zero."""
        alpha, beta = self._sample
        present = self._entries(vector, alpha, beta) != 0
        if present.all() or not self.tables.parities.any():
            return None
        xp, columns = self.backend.xp, len(self.ket.beta_strings)
        if not present.any():
            alpha, beta = np.divmod([int(xp.argmax(vector != 0))], columns)
            present = np.ones(1, bool)
        labels = set((self._labels[0][alpha] ^ self._labels[1][beta])[present].tolist())
        if len(labels) > 1:
            return None
        label = labels.pop()
        inside = xp.count_nonzero(self._block(label, 0).block.compress(vector) != 0)
        return label if inside == xp.count_nonzero(vector != 0) else None

    def _flip_of(self, vector: Array) -> int:
        """Return 1 or -1 if c(β, α) = ±c(α, β), and otherwise 0."""
        if self._swapped is None:
            return 0
        (alpha, beta), (as_beta, as_alpha) = self._sample, self._swapped
        entries = self._entries(vector, alpha, beta)
        mirrored = self._entries(vector, as_alpha[beta], as_beta[alpha])
        for flip in (1, -1):
            likely = np.array_equal(entries, flip * mirrored)
            if likely and not (self._block(None, -flip).block.compress(vector) != 0).any():
                return flip
        return 0

    def _entries(self, vector: Array, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        positions = self.backend.to_device(alpha * len(self.ket.beta_strings) + beta)
        return self.backend.to_host(vector[positions])

    @cached_property
    def _whole(self) -> Block:
        return self.backend.product(self.tables, self.ket, None)

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        positions = np.random.default_rng(0).integers(len(self.ket), size=_SAMPLES)
        return np.divmod(positions, len(self.ket.beta_strings))

    @cached_property
    def _labels(self) -> list[np.ndarray]:
        sets = self.ket.alpha_strings, self.ket.beta_strings
        return [string_labels(strings, self.tables.parities) for strings in sets]


class ProductTransition(SpaceOperator):
    """An operator between two product spaces, applied in the smallest one that holds both."""

    bra: ProductSpace
    ket: ProductSpace

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        bra, ket, backend, count = self.bra, self.ket, self.backend, len(vectors)
        alpha, up = _joined(ket.alpha_strings, bra.alpha_strings)
        beta, down = _joined(ket.beta_strings, bra.beta_strings)
        space = ProductSpace(alpha, beta, ket.norb, unique=False)
        what = f"the joint space of {len(space):,} determinants"
        require_memory(4 * count * len(space) * self.dtype.itemsize, what, "use smaller spaces")
        padded = backend.xp.zeros((count, len(alpha), len(beta)), self.dtype)
        rows, columns = len(ket.alpha_strings), len(ket.beta_strings)
        padded[:, :rows, :columns] = vectors.reshape(count, rows, columns)
        joint = StringDrivenOperator(self.tables, space, space, backend)
        sigmas = joint.apply(padded.reshape(count, -1), shift)
        del padded
        out[:] = sigmas.take(backend.to_device((up[:, None] * len(beta) + down).ravel()), axis=1)


def _joined(strings: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `strings` followed by the new ones of `others`, and the index of each of `others`."""
    joint = np.concatenate([strings, others[find_rows(strings, others) < 0]])
    return joint, find_rows(joint, others)
