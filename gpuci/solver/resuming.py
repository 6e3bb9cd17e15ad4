"""A search, or its result, as an entry of a store and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..backends.protocol import Array
from ..checkpoint.fingerprint import JobFingerprint, digest, identify
from ..checkpoint.store import CheckpointSlot, DistributedVectors, Entry
from ..errors import InputError
from ..hamiltonian import Hamiltonian
from ..runtime.communicator import LocalIndices
from .problem import Eigenpairs, Problem
from .request import Request
from .result import Result
from .search import Search, Stint

_OPTIONS = ("nroots", "spin", "irrep", "tol", "max_iterations")
_PER_ROOT = ("energies", "spin_square", "residuals", "converged")
_SAMPLES = 257  # Coordinates by whose determinants a sector and its order are recognised.


def identify_solve(hamiltonian: Hamiltonian, request: Request) -> JobFingerprint:
    options = {name: getattr(request, name) for name in _OPTIONS}
    return identify("solve", hamiltonian.integrals, hamiltonian.determinants, options)


def result_entry(result: Result) -> Entry:
    """All of a result but its determinants."""
    metadata = {"iterations": result.iterations, "backend": result.backend, "notes": result.notes}
    arrays = {name: getattr(result, name) for name in _PER_ROOT}
    share = LocalIndices.of(len(result.determinants), result.rows)
    return Entry(
        {"result": metadata}, arrays, {"vectors": DistributedVectors(result.vectors, share)}
    )


def result_fields(entry: Entry) -> dict[str, Any]:
    """The inverse of `result_entry`, as arguments for `Result`."""
    metadata = entry.metadata["result"]
    fields = {name: entry.arrays[name] for name in _PER_ROOT}
    return (
        fields
        | metadata
        | {"notes": tuple(metadata["notes"]), "vectors": entry.vectors["vectors"].rows}
    )


def finished_fields(page: CheckpointSlot, hamiltonian: Hamiltonian) -> dict[str, Any] | None:
    """The fields of the result, if an earlier run got that far."""
    if "result" not in (page.store.metadata(page.name) or ()):
        return None
    share = LocalIndices.of(hamiltonian.shape[0], hamiltonian.rows)
    with page.store.reading():
        return result_fields(page.store.get(page.name, {"vectors": share}))


class Bookmark:
    """Keeps the place of a search. Sectors are known by their number in `problems`."""

    def __init__(self, page: CheckpointSlot, problems: list[Problem]) -> None:
        self._page, self._problems = page, problems
        self._numbers = {problem: number for number, problem in enumerate(problems)}
        self._sectors = [_sector_digest(problem) for problem in problems]

    def run(self, search: Search) -> None:
        """Run a new search from where an earlier run left off, noting each step."""
        self._restore(search)
        if not self._page.stepwise:
            search.run()
            return
        store, name = self._page.store, self._page.name
        search.on_gain = lambda: store.put(name, self._entry(search, search.found))
        search.run()
        search.on_gain = lambda: None  # A cycle would keep the sectors in memory.
        # The states are about to be mixed in place.
        found = {p: replace(x, vectors=x.vectors.copy()) for p, x in search.found.items()}
        store.put(name, self._entry(search, found))

    def _entry(self, search: Search, found: dict[Problem, Eigenpairs]) -> Entry:
        number, shares = self._numbers, search.shares
        metadata: dict[str, Any] = {
            "sectors": self._sectors,
            "backend": self._problems[0].engine.name,
            "shares": None if shares is None else [[number[p], n] for p, n in shares.items()],
            "done": sorted([number[p], probed] for p, probed in search.done),
            "projected": sorted(number[p] for p in search.projected),
            "probes_all": search.probes_all,
            "wary": bool(search.wary),
            "exhaustive": bool(search.exhaustive),
            "iterations": search.iterations,
            "noise": search.rng.bit_generator.state,
            "found": [
                [number[p], x.values.tolist(), x.residuals.tolist()] for p, x in found.items()
            ],
            "stint": None,
        }
        rows = {problem: states.vectors for problem, states in found.items()}
        if search.current:
            (problem, solver), stint = search.current, search.stint
            rows[problem] = solver.essentials()
            before = None if stint.before is None else stint.before.tolist()
            metadata["stint"] = [number[problem], stint.count, stint.steps, before, stint.grew]
        vectors = {
            f"sector{number[p]}": DistributedVectors(x, p.share, p.engine.to_host)
            for p, x in rows.items()
        }
        return Entry(metadata, vectors=vectors)

    def _restore(self, search: Search) -> None:
        store, name, problems = self._page.store, self._page.name, self._problems
        if (metadata := store.metadata(name)) is None:
            return
        with store.reading():
            if metadata["sectors"] != self._sectors:
                raise InputError(
                    "its vectors are laid out in another way; use the version of gpuci and the "
                    f"backend ({metadata['backend']}) that wrote it"
                )
            entry = store.get(name, {f"sector{n}": p.share for n, p in enumerate(problems)})

            def rows(number: int) -> Array:
                problem, stored = problems[number], entry.vectors[f"sector{number}"].rows
                return problem.engine.to_device(np.ascontiguousarray(stored, problem.dtype))

            if metadata["shares"] is not None:
                search.shares = {problems[n]: count for n, count in metadata["shares"]}
            search.done = {(problems[n], probed) for n, probed in metadata["done"]}
            search.projected = {problems[n] for n in metadata["projected"]}
            search.probes_all, search.exhaustive = metadata["probes_all"], metadata["exhaustive"]
            search.iterations, search.wary = metadata["iterations"], metadata["wary"]
            search.rng.bit_generator.state = metadata["noise"]
            search.found = {
                problems[n]: Eigenpairs(np.array(values), rows(n), np.array(residuals))
                for n, values, residuals in metadata["found"]
            }
            if metadata["stint"]:
                n, count, steps, before, grew = metadata["stint"]
                stint = Stint(count, steps, None if before is None else np.array(before), grew)
                search.resumed[problems[n]] = stint, rows(n)


def _sector_digest(problem: Problem) -> str:
    samples = np.array([n * (problem.dimension - 1) // (_SAMPLES - 1) for n in range(_SAMPLES)])
    return digest(f"{problem.dimension} {problem.flip}", problem.block.rows(np.unique(samples)))
