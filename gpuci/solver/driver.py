"""From a request to a result."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import progress
from ..errors import InputError
from ..factored import is_factored
from ..hamiltonian import Hamiltonian
from ..spin import SpinSquare
from ..team import Team
from .blas import serial_blas
from .blocks import make_blocks
from .budget import Shape, plan
from .criteria import energy_unit
from .levels import with_pure_spin
from .problem import Problem, States
from .request import Request
from .result import Iteration, Result, SplitResult
from .resuming import Bookmark, finished_fields, result_entry
from .search import Search
from .sectors import find_sectors
from .targets import check_spin, spin_operator

# A sector's problem, its states and the number of one of them.
Root = tuple[Problem, States, int]


def lowest_states(hamiltonian: Hamiltonian, request: Request) -> Result:
    """`solve` for options that are already checked. It never warns."""
    with hamiltonian._team.together():
        page = request.page
        if page and (fields := finished_fields(page, hamiltonian)):
            return _as_result(hamiltonian, **fields)
        result = _lowest_states(hamiltonian, request)
        if page:
            page.journal.note(page.name, result_entry(result), now=page.whole)
        return result


def _lowest_states(hamiltonian: Hamiltonian, request: Request) -> Result:
    team = hamiltonian._team
    size, nroots = len(hamiltonian.determinants), request.nroots
    if nroots > size:
        raise InputError(f"nroots={nroots} is above the dimension of the space, {size}")
    request = replace(request, unit=energy_unit(hamiltonian.integrals.tables))
    spin_square = spin_operator(hamiltonian, request)
    sectors = find_sectors(hamiltonian, request)
    iterates_spin = request.spin is not None or request.penalty is not None
    largest = min(size, max(sectors.values()))
    shape = Shape(size, largest, nroots, hamiltonian.dtype.itemsize, iterates_spin)
    dets = hamiltonian.determinants
    shape = shape.shared(team.size, dets.norb, dets.nelec, is_factored(dets))
    shape = replace(shape, resumable=request.page is not None)
    budget = plan(hamiltonian._engine, shape, request.max_memory)
    budget = replace(budget, capacity=int(team.min(budget.capacity)))
    report = progress.reporter("solving")
    report(0.0)
    threads = nullcontext() if hamiltonian.backend == "numpy" else serial_blas()
    with hamiltonian._engine.scope(), threads:
        check_spin(hamiltonian, spin_square, request.spin)
        if request.guess is not None:
            request = replace(request, guess=_normalised(request.guess, hamiltonian))
        problems = [
            Problem(hamiltonian, request, sector, block, spin_square)
            for sector, block in make_blocks(hamiltonian, sectors).items()
        ]
        search = Search(problems, request, budget, partial(_observe, hamiltonian, request, report))
        if request.page:
            Bookmark(request.page, problems).run(search)
        else:
            search.run()
        if not search.iterations:
            search.iterations = 1
            _observe(hamiltonian, request, report, search)
        result = _result(hamiltonian, request, search, spin_square)
    report(1.0)
    return result


def _normalised(guess: np.ndarray, hamiltonian: Hamiltonian) -> np.ndarray:
    team, dtype = hamiltonian._team, hamiltonian.dtype
    if team.any(guess.dtype.kind == "c") and dtype.kind != "c":
        guess = np.vstack([guess.real, guess.imag])
    largest = team.max(np.abs(guess).max(axis=1, keepdims=True, initial=0).astype(float))
    rows = np.ascontiguousarray(guess[largest[:, 0] > 0], dtype)
    rows /= largest[largest[:, 0] > 0]
    rows /= team.sum(np.linalg.norm(rows, axis=1, keepdims=True) ** 2) ** 0.5
    return rows


def _observe(hamiltonian: Hamiltonian, request: Request, report: Any, search: Search) -> None:
    report(search.progress)
    if request.callback:
        sources = [*search.found.values(), *(search.current or ())[1:]]
        values = np.concatenate([np.zeros(0), *(source.values for source in sources)])
        residuals = np.concatenate([np.zeros(0), *(source.residuals for source in sources)])
        order = np.argsort(values, kind="stable")[: request.nroots]
        energies = values[order] + hamiltonian.integrals.core
        request.callback(
            Iteration(number=search.iterations, energies=energies, residuals=residuals[order])
        )


def _ascending(found: dict[Problem, States]) -> list[Root]:
    roots = [(p, states, k) for p, states in found.items() for k in range(len(states.values))]
    return sorted(roots, key=lambda root: root[1].values[root[2]])


def _whole_vectors(hamiltonian: Hamiltonian, roots: list[Root]) -> np.ndarray:
    """Host rows over the whole space, each with its largest coefficient real and positive."""
    engine = hamiltonian._engine
    vectors = engine.xp.zeros((len(roots), len(hamiltonian.rows)), hamiltonian.dtype)
    for row, (problem, states, k) in zip(vectors, roots, strict=True):
        problem.block.expand(states.vectors[k], row)
    vectors = engine.to_host(vectors)
    for row in vectors:
        _fix_phase(row, hamiltonian._team)
    return vectors


def _fix_phase(row: np.ndarray, team: Team) -> None:
    place = np.abs(row).argmax() if len(row) else None
    peaks = team.collect(row.dtype.type(0 if place is None else row[place]))
    holder = np.abs(peaks).argmax()
    row *= abs(peaks[holder]) / peaks[holder]
    if holder == team.rank:
        row[place] = row[place].real


def _result(
    hamiltonian: Hamiltonian, request: Request, search: Search, spin_square: SpinSquare | None
) -> Result:
    nroots, found = request.nroots, search.found
    if request.spin is None and request.penalty is None:
        found = {p: with_pure_spin(p, states, request.unit) for p, states in found.items()}
    roots = _ascending(found)
    if len(roots) < nroots:
        asked = {"spin": request.spin, "irrep": request.irrep}
        kind = " and ".join(f"{name}={x:g}" for name, x in asked.items() if x is not None)
        count = f"only {len(roots)} of the {nroots} states" if roots else "no state"
        raise InputError(f"the space has {count} with {kind}")
    values = np.array([states.values[k] for _, states, k in roots])
    notes = []
    if len(roots) > nroots and values[nroots] - values[nroots - 1] <= request.degenerate:
        notes.append(
            f"nroots={nroots} cuts a degenerate level: a further state has the energy of the "
            "last root; ask for more roots to get the whole level"
        )
    roots, values = roots[:nroots], values[:nroots]
    if penalty := request.penalty:
        for place, (problem, states, k) in enumerate(roots):
            row = states.vectors[k : k + 1]
            added = problem.algebra.overlaps(row, problem.apply_penalty(row, penalty))
            values[place] -= added.item().real
        roots = [roots[place] for place in np.argsort(values, kind="stable")]
    vectors = _whole_vectors(hamiltonian, roots)
    residuals = np.array([states.residuals[k] for _, states, k in roots])
    squares = np.full(nroots, np.nan)
    if spin_square is not None and request.measure_spin:
        squares = spin_square.expectations(vectors)
    return _as_result(
        hamiltonian,
        energies=np.sort(values) + hamiltonian.integrals.core,
        vectors=vectors,
        spin_square=squares,
        residuals=residuals,
        converged=(residuals <= request.tol) & search.exhaustive,
        iterations=search.iterations,
        backend=hamiltonian.backend,
        notes=tuple(notes),
    )


def _as_result(hamiltonian: Hamiltonian, **fields: Any) -> Result:
    dets = hamiltonian.determinants
    if split := hamiltonian._split:
        return SplitResult(determinants=dets, _team=split.team, _rows=split.rows, **fields)
    return Result(determinants=dets, **fields)
