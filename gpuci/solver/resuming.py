"""A solve as a `Resumable`. The keys that are written out here are the stored format."""

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..backends import Array
from ..checkpoint.fingerprint import digest
from ..checkpoint.store import CheckpointSlot, DistributedVectors, Entry
from ..errors import InputError
from ..hamiltonian import Hamiltonian
from ..runtime import LocalIndices
from .assembly import as_result, assemble
from .problem import Eigenpairs, SectorProblem
from .request import Request
from .result import Result
from .search import DavidsonRun, Search

_PER_ROOT = ("energies", "spin_square", "residuals", "converged")
_SAMPLES = 257  # A sector and its order are recognised by the determinants of so many coordinates.


class ResumableSolve:
    """Its state is a `Search`, and at the end the `Result`. Sectors are stored by their number.

    Parameters
    ----------
    search
        A new search, or None if the slot holds a result.
    """

    version = 1

    def __init__(
        self, hamiltonian: Hamiltonian, request: Request, slot: CheckpointSlot, search: Any
    ) -> None:
        self._hamiltonian, self._request, self._slot = hamiltonian, request, slot
        self._search: Search = search
        self.name = slot.name

    def start(self) -> Search:
        return self._search

    def steps(self, state: Search | Result) -> Generator[Search | Result, None, None]:
        if isinstance(state, Result):
            return
        yield from (state for _ in state.steps())
        state.iterations = max(state.iterations, 1)  # Dense diagonalisation counts as one step.
        yield state
        if self._slot.saves_steps:  # `assemble` must not rotate the vectors that an entry holds.
            state.found = {p: replace(x, vectors=x.vectors.copy()) for p, x in state.found.items()}
        yield assemble(self._hamiltonian, self._request, state)

    def encode(self, state: Search | Result) -> Entry | None:
        if isinstance(state, Search):
            return self._encode_search(state) if self._slot.saves_steps else None
        facts = {"iterations": state.iterations, "backend": state.backend, "notes": state.notes}
        arrays = {name: getattr(state, name) for name in _PER_ROOT}
        vectors = {"vectors": DistributedVectors(state.vectors, self._own_rows)}
        return Entry({"result": facts}, arrays, vectors, is_urgent=self._slot.is_whole_job)

    def decode(self, metadata: dict[str, Any], read: Callable[..., Entry]) -> Search | Result:
        if "result" not in metadata:
            return self._decode_search(metadata, read)
        entry, facts = read({"vectors": self._own_rows}), metadata["result"]
        return as_result(
            self._hamiltonian,
            vectors=entry.vectors["vectors"].rows,
            iterations=facts["iterations"],
            backend=facts["backend"],
            notes=tuple(facts["notes"]),
            **{name: entry.arrays[name] for name in _PER_ROOT},
        )

    def _encode_search(self, search: Search) -> Entry:
        number, shares = search.problems.index, search.shares
        metadata: dict[str, Any] = {
            "sectors": self._sector_digests,
            "backend": self._hamiltonian.backend,
            "shares": None if shares is None else [[number(p), n] for p, n in shares.items()],
            "done": sorted([number(p), restarted] for p, restarted in search.done),
            "projected": sorted(map(number, search.projected)),
            "probes_all": search.restarts_all,
            "wary": bool(search.strict_exclusion),
            "exhaustive": bool(search.exhaustive),
            "iterations": search.iterations,
            "noise": search.rng.bit_generator.state,
            "found": [
                [number(p), x.values.tolist(), x.residuals.tolist()]
                for p, x in search.found.items()
            ],
            "stint": None,
        }
        rows = {problem: states.vectors for problem, states in search.found.items()}
        if search.current:
            problem, solver, run = search.current
            rows[problem] = solver.restart_vectors()
            before = None if run.before is None else run.before.tolist()
            metadata["stint"] = [number(problem), run.count, run.steps, before, run.grew]
        vectors = {
            f"sector{number(p)}": DistributedVectors(x, p.indices, p.backend.to_host)
            for p, x in rows.items()
        }
        return Entry(metadata, vectors=vectors)

    def _decode_search(self, metadata: dict[str, Any], read: Callable[..., Entry]) -> Search:
        search, problems = self._search, self._search.problems
        if metadata["sectors"] != self._sector_digests:
            raise InputError(
                "its vectors are laid out in another way; use the version of gpuci and the "
                f"backend ({metadata['backend']}) that wrote it"
            )
        entry = read({f"sector{n}": p.indices for n, p in enumerate(problems)})

        def rows(number: int) -> Array:
            problem, stored = problems[number], entry.vectors[f"sector{number}"].rows
            return problem.backend.to_device(np.ascontiguousarray(stored, problem.dtype))

        if metadata["shares"] is not None:
            search.shares = {problems[n]: count for n, count in metadata["shares"]}
        search.done = {(problems[n], restarted) for n, restarted in metadata["done"]}
        search.projected = {problems[n] for n in metadata["projected"]}
        search.restarts_all, search.exhaustive = metadata["probes_all"], metadata["exhaustive"]
        search.iterations, search.strict_exclusion = metadata["iterations"], metadata["wary"]
        search.reported = search.iterations
        search.rng.bit_generator.state = metadata["noise"]
        search.found = {
            problems[n]: Eigenpairs(np.array(values), rows(n), np.array(residuals))
            for n, values, residuals in metadata["found"]
        }
        if metadata["stint"]:
            n, count, steps, before, grew = metadata["stint"]
            run = DavidsonRun(count, steps, None if before is None else np.array(before), grew)
            search.resumed[problems[n]] = run, rows(n)
        return search

    @property
    def _own_rows(self) -> LocalIndices:
        return LocalIndices.of(self._hamiltonian.shape[0], self._hamiltonian.rows)

    @cached_property
    def _sector_digests(self) -> list[str]:
        return [_sector_digest(problem) for problem in self._search.problems]


def _sector_digest(problem: SectorProblem) -> str:
    samples = np.array([n * (problem.dimension - 1) // (_SAMPLES - 1) for n in range(_SAMPLES)])
    return digest(f"{problem.dimension} {problem.flip}", problem.block.rows(np.unique(samples)))
