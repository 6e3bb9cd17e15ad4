"""The search for the lowest states over all sectors.

First the likeliest states are converged. Then every sector is probed: an iteration starts from
noise, apart from the states known there, and runs until it either joins the lowest states or is
dismissed as too high. A sector is probed again as long as that lowers the answer.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from ..backends.protocol import Array
from ..hamiltonian.blocks import MatrixStore
from . import starts
from .budget import Budget, dense_limit
from .criteria import accuracy_targets, dismissal_targets
from .davidson import Davidson
from .direct import direct_states
from .levels import has_spin
from .problem import Eigenpairs, Problem, prepare_models
from .request import Request
from .subspace import Subspace

_WORTH_STORING = 4  # Steps from which building the matrix of a list pays.
_PROOF = 1e-2  # Dismissal may ask for residuals down to this part of an answer's.


@dataclass
class Stint:
    """One iteration in a sector, of `count` pairs.

    Attributes
    ----------
    before
        For a probe, the lowest energies when it began.
    grew
        For a probe, whether the sector had a further state.
    """

    count: int
    steps: int = 0
    before: np.ndarray | None = None
    grew: bool = True


class Search:
    """Finds states, and calls `observer(search)` after each step.

    Attributes
    ----------
    found
        The states of each sector that are among the lowest, or degenerate with them.
    exhaustive
        False if a probe ran out of steps, so that lower states are not ruled out.
    current
        The iteration under way, and its sector, which is then not in `found`.
    stint
        More about that iteration.
    done
        The visits that are over, as (sector, whether it was probed).
    resumed
        The iteration that an earlier run broke off, with its vectors.
    on_gain
        Called whenever there is new work to save. resuming.py saves the public state.
    """

    def __init__(
        self,
        problems: list[Problem],
        request: Request,
        budget: Budget,
        observer: Callable[["Search"], None],
    ) -> None:
        self._problems, self._request, self._observer = problems, request, observer
        self._capacity = budget.capacity
        self._matrices = MatrixStore(budget.matrix * (request.max_iterations >= _WORTH_STORING))
        self.rng = np.random.default_rng(0)
        self.projected: set[Problem] = set()
        self.wary = False  # A probe has found a state that its sector's first iteration missed.
        self.found: dict[Problem, Eigenpairs] = {}
        self.current: tuple[Problem, Davidson] | None = None
        self.iterations, self.exhaustive = 0, True
        self.shares: dict[Problem, int] | None = None
        self.done: set[tuple[Problem, bool]] = set()
        self.resumed: dict[Problem, tuple[Stint, Array]] = {}
        self.stint, self.probes_all = Stint(0), False
        self.on_gain: Callable[[], None] = lambda: None
        self._visits, self._visited, self._progress = 1, 0, 0.0

    @property
    def progress(self) -> float:
        """A rough fraction of the work that is done. It never falls."""
        under_way = self.current[1].progress if self.current else 0
        self._progress = max(self._progress, (self._visited + under_way) / self._visits)
        return min(self._progress, 0.99)

    def run(self) -> None:
        request, guess = self._request, self._request.guess
        following = guess is not None and not request.search
        limit = 0 if following else dense_limit(request.nroots)
        for problem in self._problems:
            if problem.dimension <= limit and (problem, True) not in self.done:
                self._record(problem, direct_states(problem, request.nroots + 1, request.spin))
                self.done.add((problem, True))
                self.on_gain()
        iterated = [problem for problem in self._problems if problem.dimension > limit]
        if not following:
            prepare_models(iterated)
        if request.spin is not None:
            # The lowest spin of a sector is tried without projection, since it usually lies lowest.
            self.projected |= {p for p in iterated if request.spin != p.spins[0]}
        guesses = {}
        if guess is not None and iterated:
            guesses = starts.guessed_states(iterated, guess, self._capacity - 1)
        if self.shares is None:
            self.shares = self._shares(iterated, guesses)
        shares = self.shares
        self._visits = max(1, len(shares) + (0 if following else len(iterated)))
        for number, (problem, count) in enumerate(shares.items(), 1):
            # The last of these is probed at once, while its subspace is at hand.
            probe = number == len(shares) and not following
            if not self.done & {(problem, False), (problem, True)}:
                self._visit(problem, count, guesses.pop(problem, None), probe=probe)
        guesses.clear()
        self.probes_all |= not following or len(self._energies()) < request.nroots
        if self.probes_all:
            left = [p for p in iterated if (p, True) not in self.done]
            self._visited = len(shares) + len(iterated) - len(left)
            left.sort(key=lambda p: (p not in self.resumed, p not in shares, p.estimates[0]))
            for problem in left:
                self._visit(problem, 0, None, probe=True)
        self.__dict__.pop("_storage", None)

    def _shares(self, problems: list[Problem], guesses: dict[Problem, Array]) -> dict[Problem, int]:
        """How many of the lowest states each sector seems to hold, the likeliest first."""
        nroots = self._request.nroots
        shares = {p: min(len(rows), nroots) for p, rows in guesses.items() if len(rows)}
        missing = nroots - sum(shares.values())
        if missing > 0:
            candidates = [(value, -1) for value in self._energies()] + [
                (value, place)
                for place, problem in enumerate(problems)
                for value in problem.estimates[shares.get(problem, 0) : nroots]
            ]
            for _, place in sorted(candidates)[:missing]:
                if place >= 0:
                    shares[problems[place]] = shares.get(problems[place], 0) + 1
        return shares

    def _visit(self, problem: Problem, count: int, guess: Array | None, *, probe: bool) -> None:
        """Converge `count` states of a sector, or take those known; then probe it if asked to."""
        spin = self._request.spin
        _ = self._storage  # The subspace is essential, so it is allocated before any matrix.
        with self._matrices.holding(problem.block, keep=self._request.search and not probe):
            known = self.found.pop(problem, None)
            if known is not None:
                guess = known.vectors[: self._request.nroots]
            states = self._explore(problem, count, guess, probe=probe)
            if (
                spin is not None
                and problem not in self.projected
                and not has_spin(problem, states, spin)
            ):
                self.projected.add(problem)
                states = self._explore(problem, max(count, 1), states.vectors, probe=probe)
            self._record(problem, states)
        self._visited += 1
        self.done.add((problem, probe))
        self.on_gain()

    def _explore(
        self, problem: Problem, count: int, guess: Array | None, *, probe: bool
    ) -> Eigenpairs:
        nroots, others = self._request.nroots, self._energies()
        spin = self._request.spin if problem in self.projected else None
        subspace = Subspace(problem, self._storage, self._capacity, spin)
        resumed, guess = self.resumed.pop(problem, (None, guess))
        if guess is not None and len(guess):
            subspace.free_rows(len(guess))[:] = guess
            subspace.extend(len(guess))
        del guess
        if not resumed:
            if (missing := count - subspace.count) > 0 and spin is None:
                starts.model_states(problem, subspace.count, subspace.free_rows(missing))
                subspace.extend(missing)
            self._add_noise(subspace, count - subspace.count, others)
        stint = resumed or Stint(count or subspace.count)
        solver = self._converge(subspace, stint, others, iterate=bool(resumed or count))
        self._visited += bool(count and probe)
        while probe:
            if stint.before is not None:
                self.exhaustive &= solver.finished
                after = _lowest_of(nroots, others, solver.values)
                lowered = after < stint.before - self._request.degenerate
                if not (stint.grew and solver.finished and lowered.any()):
                    break
                self.wary |= stint.count > 1
            before = _lowest_of(nroots, others, solver.values)
            kept = min(nroots, self._count_wanted(solver.values, before))
            solver.keep(kept)
            grew = self._add_noise(subspace, 1, np.append(others, solver.values))
            stint = Stint(kept + 1, before=before, grew=grew)
            solver = self._converge(subspace, stint, others)
        return solver.states(
            self._count_wanted(solver.values, _lowest_of(nroots, others, solver.values))
        )

    def _add_noise(self, subspace: Subspace, count: int, energies: np.ndarray) -> bool:
        """False if the sector has no further state."""
        lowest = energies.min(initial=np.inf)
        for _ in range(count):
            starts.random_state(subspace.problem, subspace.free_rows(1)[0], lowest, self.rng)
            if not subspace.extend(1):
                return False
        return True

    def _converge(
        self, subspace: Subspace, stint: Stint, others: np.ndarray, *, iterate: bool = True
    ) -> Davidson:
        request, problem, count = self._request, subspace.problem, stint.count

        def targets(spectrum: np.ndarray) -> np.ndarray:
            cut = _lowest_of(request.nroots, others, spectrum[:count])[-1]
            unit = request.unit
            accurate = accuracy_targets(spectrum / unit, request.tol * min(1, unit))
            margins = (spectrum - cut) / unit
            depth = (problem.origin + problem.model.diagonal.max() - cut) / unit
            dismissed = unit * dismissal_targets(margins, depth, problem.dimension, wary=self.wary)
            # At a small margin, a pair that is accurate as an answer still proves too little.
            return np.where(dismissed > 0, np.maximum(_PROOF * accurate, dismissed), accurate)

        solver = Davidson(subspace, count)
        if iterate and subspace.count:
            self.current, self.stint = (problem, solver), stint
            # The first step after resuming only repeats the last one that was saved.
            repeated = int(stint.steps > 0)
            steps = solver.steps(targets, request.max_iterations - stint.steps + repeated)
            for _ in islice(steps, repeated, None):
                self.iterations += 1
                stint.steps += 1
                self.on_gain()
                self._observer(self)
            self.current = None
        return solver

    def _record(self, problem: Problem, states: Eigenpairs) -> None:
        """Add a sector's states, and let go of all that are no longer wanted."""
        self.found[problem] = states
        lowest = _lowest_of(self._request.nroots, self._energies())
        counts = {p: self._count_wanted(states.values, lowest) for p, states in self.found.items()}
        self.found = {p: self.found[p].lowest(count) for p, count in counts.items() if count}

    def _count_wanted(self, values: np.ndarray, lowest: np.ndarray) -> int:
        return int(np.count_nonzero(values <= lowest[-1] + self._request.degenerate))

    def _energies(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(states.values for states in self.found.values())])

    @cached_property
    def _storage(self) -> Array:
        """One allocation for all subspaces, since fresh memory is slow to touch."""
        largest = max(self._problems, key=lambda problem: problem.size)
        return largest.engine.xp.empty(2 * self._capacity * largest.size, largest.dtype)


def _lowest_of(count: int, *energies: np.ndarray) -> np.ndarray:
    """The lowest `count` energies, ascending, with infinity for any that are missing."""
    return np.sort(np.concatenate([*energies, np.full(count, np.inf)]))[:count]
