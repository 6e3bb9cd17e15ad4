"""The eigenproblem of one sector: its operator, its spin and a small exact model of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backends.protocol import Array, Backend, Block, Sector
from ..determinants import Determinants, trusted_list
from ..hamiltonian import Hamiltonian
from ..hamiltonian.spin import SpinSquare
from ..parallel.mpi import distributed_algebra
from ..runtime.communicator import LocalIndices
from ..runtime.threads import side_by_side
from .request import Penalty, Request


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """Approximate eigenstates of one sector, ascending. Only `vectors` is of the backend."""

    values: np.ndarray
    vectors: Array
    residuals: np.ndarray

    def lowest(self, count: int) -> "Eigenpairs":
        if count >= len(self.values):
            return self
        return Eigenpairs(self.values[:count], self.vectors[:count].copy(), self.residuals[:count])


@dataclass(frozen=True, eq=False)
class Model:
    """The exact eigenpairs (as columns) within the `coordinates` of lowest diagonal energy.

    This process holds coordinates[held], at `places` in its part of a vector.
    """

    coordinates: np.ndarray
    diagonal: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    held: np.ndarray | slice
    places: np.ndarray


class Problem:
    """H without the core energy, and with any penalty, in the coordinates of one block.

    The operator, its diagonal and its model are measured from `origin`, the lowest diagonal
    energy, so that small differences keep their accuracy. The values of `Eigenpairs` are not.

    The sector has `dimension` coordinates, of which this process holds `size`: its `share`.
    Processes must decide alike, so nothing but the length of an array may depend on `size`.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        request: Request,
        sector: Sector,
        block: Block,
        spin_square: SpinSquare | None,
    ) -> None:
        self.engine, self.comm = hamiltonian._engine, hamiltonian._comm
        self.algebra = distributed_algebra(self.comm, self.engine.vectors())
        self.share: LocalIndices = getattr(block, "share", None) or LocalIndices.of(
            block.size, range(block.size)
        )
        self.dimension, self._own_rows = self.share.dimension, hamiltonian.rows
        self.size, self.dtype, self.block = block.size, hamiltonian.dtype, block
        self.spin_square = spin_square
        self._ints, self._dets = hamiltonian.integrals, hamiltonian.determinants
        self._request, self.flip = request, sector.spin_flip
        self.is_spin_free = self._ints.kind == "restricted"
        self.diagonal = block.diagonal()
        self.origin = float(self.comm.min(float(self.diagonal.min()) if self.size else np.inf))
        self.diagonal -= self.origin
        self.spread = float(self.comm.max(float(self.diagonal.max()) if self.size else 0.0))
        self.resolution = 1e-8 * (self.spread or 1.0)  # The least energy worth dividing by.

    def multiply(self, rows: Array, out: Array) -> None:
        self.block.multiply(rows, out, -self.origin)
        if self._request.penalty:
            out += self.apply_penalty(rows, self._request.penalty)

    @cached_property
    def model(self) -> Model:
        return self.prepare_model()()

    def prepare_model(self) -> Callable[[], Model]:
        """A function that diagonalises the model, and needs nothing more of the backend."""
        # Diagonalising it should cost about as much as one product on a CPU.
        count = max(int(np.clip(4 * self.dimension ** (1 / 3), 64, 600)), 4 * self._request.nroots)
        places, diagonal = _lowest_places(self.engine, self.diagonal, count)
        coordinates, diagonal = map(
            self.comm.allgatherv, (self.share.coordinates(places), diagonal)
        )
        chosen = np.lexsort((coordinates, diagonal))[:count]
        chosen = chosen[np.argsort(coordinates[chosen])]
        coordinates = coordinates[chosen]
        matrix, held = self.matrix(coordinates), self.share.find(coordinates)
        return lambda: Model(coordinates, diagonal[chosen], *self.comm.eigh(matrix), *held)

    @cached_property
    def model_places(self) -> Array:
        """`model.places`, in the backend's memory."""
        return self.engine.to_device(self.model.places)

    @property
    def estimates(self) -> np.ndarray:
        """The model's energies, on the scale of `Eigenpairs`."""
        return self.model.values + self.origin

    def matrix(self, coordinates: np.ndarray) -> np.ndarray:
        """The dense operator over some coordinates."""
        bra, ket, columns = self._determinants(coordinates)
        elements = self.engine.elements(self._ints.tables, bra, ket, -self.origin)
        matrix = self._folded(self.engine.to_host(elements), columns)
        if penalty := self._request.penalty:
            excess = self.spin_matrix(coordinates) - penalty.target * np.eye(len(matrix))
            matrix += penalty.strength * (excess @ excess if penalty.squared else excess)
        return matrix

    def spin_matrix(self, coordinates: np.ndarray) -> np.ndarray:
        """Dense S² over some coordinates."""
        _, ket, columns = self._determinants(coordinates)
        matrix = SpinSquare(self.engine, ket, self._ints.overlap).matrix()[: len(coordinates)]
        return self._folded(matrix if self.dtype.kind == "c" else matrix.real, columns)

    @property
    def spins(self) -> np.ndarray:
        """The values of S that the sector may hold."""
        assert self.spin_square is not None
        spins = self.spin_square.spins
        return spins[(-1) ** np.round(spins) == self.flip] if self.flip else spins

    def apply_spin(self, rows: Array, shift: float = 0.0) -> Array:
        """(S² + shift) on each row."""
        assert self.spin_square is not None
        out = self.engine.xp.empty_like(rows)
        for row, target in zip(rows, out, strict=True):
            target[:] = self.block.compress(self.spin_square.apply(self.expanded(row), shift)[0])
        return out

    def apply_penalty(self, rows: Array, penalty: Penalty) -> Array:
        for _ in range(2 if penalty.squared else 1):
            rows = self.apply_spin(rows, -penalty.target)
        rows *= penalty.strength
        return rows

    def project(self, rows: Array, spin: float) -> None:
        """Keep only the part of each row that has this spin."""
        assert self.spin_square is not None
        for row in rows:
            pure = self.spin_square.project(self.expanded(row), spin, self.spins)
            row[:] = self.block.compress(pure[0])

    def expanded(self, vector: Array) -> Array:
        """A (1, N) array over the whole space."""
        whole = self.engine.xp.zeros((1, len(self._own_rows)), self.dtype)
        self.block.expand(vector, whole[0])
        return whole

    def measured(self, vectors: Array) -> Eigenpairs:
        """Orthonormal rows with their expectation values and residual norms, sorted."""
        algebra, xp = self.algebra, self.engine.xp
        values, residuals = np.empty((2, len(vectors)))
        image = xp.empty_like(vectors[:1])
        for k in range(len(vectors)):
            row = vectors[k : k + 1]
            self.multiply(row, image)
            values[k] = algebra.overlaps(row, image).item().real
            image -= values[k] * row
            residuals[k] = algebra.overlaps(image, image).item().real ** 0.5
        order = np.argsort(values, kind="stable")
        algebra.combine(np.eye(len(order))[order], vectors, vectors)
        return Eigenpairs(values[order] + self.origin, vectors, residuals[order])

    def _determinants(
        self, coordinates: np.ndarray
    ) -> tuple[Determinants, Determinants, np.ndarray]:
        """Those of the coordinates; the same and then their flips; where each one's flip is."""
        bra = self._dets[self.block.rows(coordinates)]
        if not self.flip:
            return bra, bra, coordinates[:0]
        ket = bra.union(flipped := trusted_list(bra.beta, bra.alpha, bra.norb, bra.nelec))
        return bra, ket, ket.index(flipped)

    def _folded(self, matrix: np.ndarray, flips: np.ndarray) -> np.ndarray:
        if not self.flip:
            return matrix
        scale = np.where(flips == np.arange(len(flips)), 0.5**0.5, 1.0)
        return (matrix[:, : len(flips)] + self.flip * matrix[:, flips]) * np.outer(scale, scale)


def prepare_models(problems: list[Problem]) -> None:
    """Diagonalise the models side by side where a GPU leaves the host's cores idle."""
    if len(problems) > 1 and problems[0].engine.xp is not np and problems[0].comm.size == 1:
        models = side_by_side([problem.prepare_model() for problem in problems])
        for problem, model in zip(problems, models, strict=True):
            problem.model = model


def _lowest_places(engine: Backend, values: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of the lowest values, and those values, on the host.

    Of equal values the first are taken, so any number of processes choose the same.
    """
    if count >= len(values):
        return np.arange(len(values)), engine.to_host(values)
    # A sample bounds the cut from above, so that few values have to leave the device.
    sample = engine.to_host(values[:: math.isqrt(len(values) // count)])
    places = engine.xp.flatnonzero(values <= np.partition(sample, count - 1)[count - 1])
    places, values = engine.to_host(places), engine.to_host(values.take(places))
    cut = np.partition(values, count - 1)[count - 1]
    below = np.flatnonzero(values < cut)
    chosen = np.append(below, np.flatnonzero(values == cut)[: count - len(below)])
    return places[chosen], values[chosen]
