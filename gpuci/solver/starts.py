"""The vectors from which an iteration starts."""

import numpy as np

from ..backends.protocol import Array
from .problem import Problem


def model_states(problem: Problem, first: int, rows: Array) -> None:
    """Fill `rows` with eigenvectors of the model, from its state number `first` on."""
    model, engine = problem.model, problem.engine
    states = model.vectors[:, first : first + len(rows)].T
    rows[:] = 0
    rows[: len(states), engine.to_device(model.coordinates)] = engine.to_device(states.copy())


def random_state(
    problem: Problem, row: Array, level: float | None, rng: np.random.Generator
) -> None:
    """Fill `row` with noise that has a share of every state, and most of those near `level`.

    Each eigenvector of the model, and each determinant outside it, gets a random sign and a
    weight that falls with its height above `level`. No symmetry survives that.
    """
    model, engine, xp = problem.model, problem.engine, problem.engine.xp
    base = model.values[0]
    level = base if level is None else level
    # Where the model is poor its energies lie far above the true ones, and the weights even out.
    width = max(abs(base - level), WIDTH * (model.values[-1] - base), 1e-6 * problem.spread, 1e-30)

    def weights(energies: Array) -> Array:
        ratio = energies - base
        ratio /= width
        ratio += 1
        return ratio.clip(1, None) ** -POWER

    row[:] = engine.to_device(_noise(problem.size, rng))
    row *= weights(problem.diagonal)
    inside = model.vectors @ (_noise(len(model.values), rng) * weights(model.values))
    row[engine.to_device(model.coordinates)] = xp.asarray(inside)


def _noise(count: int, rng: np.random.Generator) -> np.ndarray:
    """Values of either sign between ½ and 1, so that no state starts too faint by chance."""
    values = rng.random(count)
    values -= values < 0.5
    return values


WIDTH, POWER = 0.05, 3
