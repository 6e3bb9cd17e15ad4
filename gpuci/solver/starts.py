"""The vectors from which an iteration starts."""

from typing import cast

import numpy as np

from ..backends import Array, Backend
from ..runtime import LocalIndices
from .problem import SectorProblem
from .request import EXTREME

_GUESS_SHARE = 1e-2  # The weight from which a guess counts as lying in a sector.
# The least weight of noise is far above what an exclusion bound allows, so a random restart cannot
# overlook even a state that is made of high determinants alone.
_LEAST_WEIGHT = 0.05


def p_space_states(problem: SectorProblem, first: int, rows: Array) -> None:
    """Fill `rows` with P-space eigenvectors, from state number `first` on."""
    p_space, backend = problem.p_space, problem.backend
    states = p_space.vectors[p_space.held, first : first + len(rows)].T
    rows[:] = 0
    rows[: len(states), problem.p_space_places] = backend.to_device(states.copy())


def guessed_states(
    problems: list[SectorProblem], guess: np.ndarray, most: int
) -> dict[SectorProblem, Array]:
    """Return, for each sector, at most `most` rows that span the part of `guess` in it."""
    comm, dtype = problems[0].comm, problems[0].dtype
    parts = list(guess)
    if comm.any(guess.dtype.kind == "c") and dtype.kind != "c":
        parts = [*guess.real, *guess.imag]
    weighed = []  # A normalised copy of the guess would take as much memory as the result.
    for part in parts:
        if largest := comm.max(float(np.abs(part).max(initial=0))):
            row = part if 1 / EXTREME < largest < EXTREME else part / largest
            weighed.append((row, float(comm.sum(float(np.linalg.norm(row)) ** 2)) ** 0.5))
    return {problem: _spanning(problem, weighed, most) for problem in problems}


def _spanning(problem: SectorProblem, weighed: list[tuple[np.ndarray, float]], most: int) -> Array:
    backend, algebra = problem.backend, problem.algebra
    rows = backend.xp.empty((len(weighed), problem.size), problem.dtype)
    for row, (whole, norm) in zip(rows, weighed, strict=True):
        row[:] = problem.block.compress(backend.to_device(np.ascontiguousarray(whole, row.dtype)))
        row /= norm
    weights, directions = problem.comm.eigh(algebra.overlaps(rows, rows))
    kept = np.flatnonzero(weights > _GUESS_SHARE)[::-1][:most]
    spanning = backend.xp.empty((len(kept), problem.size), problem.dtype)
    if len(kept):
        algebra.combine(directions[:, kept].T, rows, spanning)
    return spanning


def random_state(
    problem: SectorProblem, row: Array, lowest: float, rng: np.random.Generator
) -> None:
    """Fill `row` with noise that has a share of every state, and most of the low ones.

    Each eigenvector of the P-space, and each determinant outside it, gets a random sign and a
    weight that falls with its height above `lowest`, the lowest energy known (or infinity).
    No symmetry survives that.
    """
    p_space, backend = problem.p_space, problem.backend
    # Where the P-space is poor its energies lie far above the true ones, and the weights even out.
    error = problem.estimates[0] - lowest
    width = max(error, 0.05 * (p_space.values[-1] - p_space.values[0]), problem.resolution)

    def weights(energies: Array) -> Array:
        ratio = energies - p_space.values[0]
        ratio /= width
        ratio += 1
        ratio = ratio.clip(1, _LEAST_WEIGHT ** (-1 / 2))
        ratio *= ratio
        return 1 / ratio

    row[:] = _noise(backend, problem.indices, rng)
    row *= weights(problem.diagonal)
    count = len(p_space.values)
    mixture = backend.to_host(_noise(backend, LocalIndices.of(count, range(count)), rng))
    mixture *= weights(p_space.values)
    row[problem.p_space_places] = backend.to_device(p_space.vectors[p_space.held] @ mixture)


def _noise(backend: Backend, indices: LocalIndices, rng: np.random.Generator) -> Array:
    """Draw values of either sign between ½ and 1, so that no state starts too faint by chance."""
    values, drawn = backend.xp.empty(indices.size), 0
    stream = cast(np.random.PCG64, rng.bit_generator)
    # Skipping the numbers of other ranks gives the same vector on any number of them.
    for first, places in indices.runs():
        stream.advance(first - drawn)
        backend.fill_uniform(stream, values[places])
        drawn = first + places.stop - places.start
    stream.advance(indices.dimension - drawn)
    values -= values < 0.5
    return values
