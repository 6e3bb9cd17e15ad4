"""The vectors from which an iteration starts."""

from typing import cast

import numpy as np

from ..backends.protocol import Array, Backend
from ..runtime.communicator import LocalIndices
from .criteria import EXTREME
from .problem import Problem

_GUESS_SHARE = 1e-2  # The weight from which a guess counts as lying in a sector.
# Far above the amplitude at which a probe is dismissed, so that even a state made of high
# determinants alone cannot be overlooked.
_LEAST_WEIGHT = 0.05


def model_states(problem: Problem, first: int, rows: Array) -> None:
    """Fill `rows` with eigenvectors of the model, from its state number `first` on."""
    model, engine = problem.model, problem.engine
    states = model.vectors[model.held, first : first + len(rows)].T
    rows[:] = 0
    rows[: len(states), problem.model_places] = engine.to_device(states.copy())


def guessed_states(problems: list[Problem], guess: np.ndarray, most: int) -> dict[Problem, Array]:
    """For each sector, at most `most` rows that span what the rows of `guess` have in it."""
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


def _spanning(problem: Problem, weighed: list[tuple[np.ndarray, float]], most: int) -> Array:
    engine, algebra = problem.engine, problem.algebra
    rows = engine.xp.empty((len(weighed), problem.size), problem.dtype)
    for row, (whole, norm) in zip(rows, weighed, strict=True):
        row[:] = problem.block.compress(engine.to_device(np.ascontiguousarray(whole, row.dtype)))
        row /= norm
    weights, directions = problem.comm.eigh(algebra.overlaps(rows, rows))
    kept = np.flatnonzero(weights > _GUESS_SHARE)[::-1][:most]
    spanning = engine.xp.empty((len(kept), problem.size), problem.dtype)
    if len(kept):
        algebra.combine(directions[:, kept].T, rows, spanning)
    return spanning


def random_state(problem: Problem, row: Array, lowest: float, rng: np.random.Generator) -> None:
    """Fill `row` with noise that has a share of every state, and most of the low ones.

    Each eigenvector of the model, and each determinant outside it, gets a random sign and a
    weight that falls with its height above `lowest`, the lowest energy known (or infinity).
    No symmetry survives that.
    """
    model, engine = problem.model, problem.engine
    # Where the model is poor its energies lie far above the true ones, and the weights even out.
    error = problem.estimates[0] - lowest
    width = max(error, 0.05 * (model.values[-1] - model.values[0]), problem.resolution)

    def weights(energies: Array) -> Array:
        ratio = energies - model.values[0]
        ratio /= width
        ratio += 1
        ratio = ratio.clip(1, _LEAST_WEIGHT ** (-1 / 2))
        ratio *= ratio
        return 1 / ratio

    row[:] = _noise(engine, problem.share, rng)
    row *= weights(problem.diagonal)
    count = len(model.values)
    mixture = engine.to_host(_noise(engine, LocalIndices.of(count, range(count)), rng))
    mixture *= weights(model.values)
    row[problem.model_places] = engine.to_device(model.vectors[model.held] @ mixture)


def _noise(engine: Backend, share: LocalIndices, rng: np.random.Generator) -> Array:
    """Values of either sign between ½ and 1, so that no state starts too faint by chance."""
    values, drawn = engine.xp.empty(share.size), 0
    stream = cast(np.random.PCG64, rng.bit_generator)
    # Skipping the numbers of other processes gives the same vector on any number of them.
    for first, places in share.runs():
        stream.advance(first - drawn)
        engine.fill_uniform(stream, values[places])
        drawn = first + places.stop - places.start
    stream.advance(share.dimension - drawn)
    values -= values < 0.5
    return values
