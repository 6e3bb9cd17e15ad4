"""The search for the lowest states over all symmetry sectors. The method is gpuci's own.

Davidson's method can miss a state that its start vectors lack. So first the likeliest states are
converged, and then every sector gets a random restart: one more Ritz pair starts from noise, and is
iterated until it either joins the lowest states or meets its exclusion bound. A sector gets further
restarts as long as they lower the answer.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from ..backends import Array
from ..hamiltonian.operator import MatrixStore
from . import starts
from .budget import Budget, dense_limit
from .davidson import Davidson, Subspace
from .problem import Eigenpairs, SectorProblem, direct_states, prepare_p_spaces
from .request import Request, accuracy_targets, exclusion_bounds
from .spin import has_spin

_WORTH_STORING = 4  # From this many steps on, building the matrix of a list pays.
_PROOF = 1e-2  # An exclusion bound is at least this fraction of the residual of a converged root.


@dataclass
class DavidsonRun:
    """One run of Davidson's method in a sector, for `count` pairs.

    Attributes
    ----------
    before
        For a random restart, the lowest energies of all sectors when it began.
    grew
        For a random restart, whether the sector had a further state.
    """

    count: int
    steps: int = 0
    before: np.ndarray | None = None
    grew: bool = True


class Search:
    """The state of a search, which `steps` advances and `resuming.py` saves.

    Attributes
    ----------
    found
        The states of each sector that are among the lowest, or degenerate with them.
    shares
        How many states are converged in each sector before any random restart.
    current
        The sector and the iteration under way. That sector is then not in `found`.
    done
        The visits that are over, as (sector, whether it had random restarts).
    projected
        The sectors in which every new vector is projected on the wanted spin.
    restarts_all
        Whether every sector gets a random restart.
    strict_exclusion
        Set once a restart finds a state that the first run in its sector missed.
    exhaustive
        False if a restart ran out of steps, so that lower states are not ruled out.
    iterations, reported
        The Davidson steps that are done, and those that the callback has been told of.
    resumed
        The run that an earlier job broke off, with its vectors.
    """

    def __init__(self, problems: list[SectorProblem], request: Request, budget: Budget) -> None:
        self.problems, self._request, self._capacity = problems, request, budget.capacity
        self._matrices = MatrixStore(budget.matrix * (request.max_iterations >= _WORTH_STORING))
        self.found: dict[SectorProblem, Eigenpairs] = {}
        self.shares: dict[SectorProblem, int] | None = None
        self.current: tuple[SectorProblem, Davidson, DavidsonRun] | None = None
        self.done: set[tuple[SectorProblem, bool]] = set()
        self.projected: set[SectorProblem] = set()
        self.resumed: dict[SectorProblem, tuple[DavidsonRun, Array]] = {}
        self.restarts_all, self.strict_exclusion, self.exhaustive = False, False, True
        self.iterations = self.reported = 0
        self._visits, self._visited, self._progress = 1, 0, 0.0

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(0)

    @property
    def progress(self) -> float:
        """A rough fraction of the work that is done. It never falls."""
        under_way = self.current[1].progress if self.current else 0
        self._progress = max(self._progress, (self._visited + under_way) / self._visits)
        return min(self._progress, 0.99)

    def steps(self) -> Iterator[None]:
        """Do the rest of the search, and yield whenever there is new work to save."""
        request, guess = self._request, self._request.guess
        following = guess is not None and not request.search
        limit = 0 if following else dense_limit(request.nroots)
        for problem in self.problems:
            if problem.dimension <= limit and (problem, True) not in self.done:
                self._record(problem, direct_states(problem, request.nroots + 1, request.spin))
                self.done.add((problem, True))
                yield
        iterated = [problem for problem in self.problems if problem.dimension > limit]
        if not following:
            prepare_p_spaces(iterated)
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
            # The last of these gets its restarts at once, while its subspace is at hand.
            restart = number == len(shares) and not following
            if not self.done & {(problem, False), (problem, True)}:
                yield from self._visit(problem, count, guesses.pop(problem, None), restart=restart)
        guesses.clear()
        self.restarts_all |= not following or len(self._energies()) < request.nroots
        if self.restarts_all:
            left = [p for p in iterated if (p, True) not in self.done]
            self._visited = len(shares) + len(iterated) - len(left)
            left.sort(key=lambda p: (p not in self.resumed, p not in shares, p.estimates[0]))
            for problem in left:
                yield from self._visit(problem, 0, None, restart=True)
        self.__dict__.pop("_storage", None)

    def _shares(
        self, problems: list[SectorProblem], guesses: dict[SectorProblem, Array]
    ) -> dict[SectorProblem, int]:
        """Estimate how many of the lowest states each sector holds, the likeliest first."""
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

    def _visit(
        self, problem: SectorProblem, count: int, guess: Array | None, *, restart: bool
    ) -> Iterator[None]:
        """Converge `count` states of a sector, or take those known; then restart if asked to."""
        spin = self._request.spin
        _ = self._storage  # The subspace is essential, so it is allocated before any matrix.
        with self._matrices.holding(problem.block, keep=self._request.search and not restart):
            known = self.found.pop(problem, None)
            if known is not None:
                guess = known.vectors[: self._request.nroots]
            states = yield from self._converge_sector(problem, count, guess, restart=restart)
            if (
                spin is not None
                and problem not in self.projected
                and not has_spin(problem, states, spin)
            ):
                self.projected.add(problem)
                states = yield from self._converge_sector(
                    problem, max(count, 1), states.vectors, restart=restart
                )
            self._record(problem, states)
        self._visited += 1
        self.done.add((problem, restart))
        yield

    def _converge_sector(
        self, problem: SectorProblem, count: int, guess: Array | None, *, restart: bool
    ) -> Generator[None, None, Eigenpairs]:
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
                starts.p_space_states(problem, subspace.count, subspace.free_rows(missing))
                subspace.extend(missing)
            self._add_noise(subspace, count - subspace.count, others)
        run = resumed or DavidsonRun(count or subspace.count)
        solver = yield from self._converge(subspace, run, others, iterate=bool(resumed or count))
        self._visited += bool(count and restart)
        while restart:
            if run.before is not None:
                self.exhaustive &= solver.finished
                after = _lowest_of(nroots, others, solver.values)
                lowered = after < run.before - self._request.degenerate
                if not (run.grew and solver.finished and lowered.any()):
                    break
                self.strict_exclusion |= run.count > 1
            before = _lowest_of(nroots, others, solver.values)
            kept = min(nroots, self._count_wanted(solver.values, before))
            solver.keep(kept)
            grew = self._add_noise(subspace, 1, np.append(others, solver.values))
            run = DavidsonRun(kept + 1, before=before, grew=grew)
            solver = yield from self._converge(subspace, run, others)
        return solver.states(
            self._count_wanted(solver.values, _lowest_of(nroots, others, solver.values))
        )

    def _add_noise(self, subspace: Subspace, count: int, energies: np.ndarray) -> bool:
        """Add `count` random vectors. Return False if the sector has no further state."""
        lowest = energies.min(initial=np.inf)
        for _ in range(count):
            starts.random_state(subspace.problem, subspace.free_rows(1)[0], lowest, self.rng)
            if not subspace.extend(1):
                return False
        return True

    def _converge(
        self, subspace: Subspace, run: DavidsonRun, others: np.ndarray, *, iterate: bool = True
    ) -> Generator[None, None, Davidson]:
        request, problem, count = self._request, subspace.problem, run.count

        def targets(spectrum: np.ndarray) -> np.ndarray:
            cut = _lowest_of(request.nroots, others, spectrum[:count])[-1]
            unit = request.unit
            accurate = accuracy_targets(spectrum / unit, request.tol * min(1, unit))
            margins = (spectrum - cut) / unit
            depth = (problem.origin + problem.p_space.diagonal.max() - cut) / unit
            excluded = unit * exclusion_bounds(
                margins, depth, problem.dimension, strict=self.strict_exclusion
            )
            # At a small margin, a pair that is accurate as an answer still proves too little.
            return np.where(excluded > 0, np.maximum(_PROOF * accurate, excluded), accurate)

        solver = Davidson(subspace, count)
        if iterate and subspace.count:
            self.current = problem, solver, run
            # The first step after resuming only repeats the last one that was saved.
            repeated = int(run.steps > 0)
            steps = solver.steps(targets, request.max_iterations - run.steps + repeated)
            for _ in islice(steps, repeated, None):
                self.iterations += 1
                run.steps += 1
                yield
            self.current = None
        return solver

    def _record(self, problem: SectorProblem, states: Eigenpairs) -> None:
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
        largest = max(self.problems, key=lambda problem: problem.size)
        return largest.backend.xp.empty(2 * self._capacity * largest.size, largest.dtype)


def _lowest_of(count: int, *energies: np.ndarray) -> np.ndarray:
    """Return the lowest `count` energies, ascending, with infinity for any that are missing."""
    return np.sort(np.concatenate([*energies, np.full(count, np.inf)]))[:count]
