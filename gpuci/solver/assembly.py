"""From the states that a search found in each sector to one result."""

from typing import Any

import numpy as np

from ..backends.protocol import Array
from ..errors import InputError
from ..hamiltonian import Hamiltonian
from ..hamiltonian.spin import SpinSquare
from ..runtime.communicator import Communicator
from .levels import with_pure_spin
from .problem import Eigenpairs, Problem
from .request import Request
from .result import Result, SplitResult
from .search import Search

# A sector's problem, its states and the number of one of them.
Root = tuple[Problem, Eigenpairs, int]


def assemble(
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
    return as_result(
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


def as_result(hamiltonian: Hamiltonian, **fields: Any) -> Result:
    dets = hamiltonian.determinants
    if split := hamiltonian._split:
        return SplitResult(determinants=dets, _comm=split.comm, _rows=split.rows, **fields)
    return Result(determinants=dets, **fields)


def _ascending(found: dict[Problem, Eigenpairs]) -> list[Root]:
    roots = [(p, states, k) for p, states in found.items() for k in range(len(states.values))]
    return sorted(roots, key=lambda root: root[1].values[root[2]])


def _whole_vectors(hamiltonian: Hamiltonian, roots: list[Root]) -> np.ndarray:
    """Host rows over the whole space, each with its largest coefficient real and positive."""
    engine = hamiltonian._engine
    vectors = engine.xp.zeros((len(roots), len(hamiltonian.rows)), hamiltonian.dtype)
    for row, (problem, states, k) in zip(vectors, roots, strict=True):
        problem.block.expand(states.vectors[k], row)
        _fix_phase(row, hamiltonian._comm)
    return engine.to_host(vectors)


def _fix_phase(row: Array, comm: Communicator) -> None:
    place = int(abs(row).argmax()) if len(row) else None
    peaks = comm.allgather(row.dtype.type(0 if place is None else row[place].item()))
    holder = comm.bcast(np.abs(peaks).argmax())
    row *= abs(peaks[holder]) / peaks[holder]
    if holder == comm.rank and row.dtype.kind == "c":
        row[place] = abs(peaks[holder])
