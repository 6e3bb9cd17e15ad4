"""From a request to a result."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..hamiltonian import Hamiltonian
from ..hamiltonian.blocks import ListBlock, make_blocks
from ..hamiltonian.product import is_factored
from ..hamiltonian.sectors import find_sectors
from ..runtime import progress
from ..runtime.threads import serial_blas
from .assembly import as_result, assemble
from .budget import Shape, dense_limit, plan
from .criteria import energy_unit
from .problem import Problem
from .request import Request
from .result import Iteration, Result
from .resuming import Bookmark, finished_fields, result_entry
from .search import Search
from .targets import check_spin, spin_operator


def lowest_states(hamiltonian: Hamiltonian, request: Request) -> Result:
    """`solve` for options that are already checked. It never warns."""
    with hamiltonian._comm.collective():
        page = request.page
        if page and (fields := finished_fields(page, hamiltonian)):
            return as_result(hamiltonian, **fields)
        result = _lowest_states(hamiltonian, request)
        if page:
            page.store.put(page.name, replace(result_entry(result), is_urgent=page.whole))
        return result


def _lowest_states(hamiltonian: Hamiltonian, request: Request) -> Result:
    comm = hamiltonian._comm
    size, nroots = len(hamiltonian.determinants), request.nroots
    if nroots > size:
        raise InputError(f"nroots={nroots} is above the dimension of the space, {size}")
    request = replace(request, unit=energy_unit(hamiltonian.integrals.tables))
    spin_square = spin_operator(hamiltonian, request)
    iterates_spin = request.spin is not None or request.penalty is not None
    sectors = find_sectors(
        hamiltonian,
        irrep=request.irrep,
        spin=request.spin,
        needs_spin=iterates_spin,
        tol=request.tol,
    )
    largest = min(size, max(sectors.values()))
    shape = Shape(size, largest, nroots, hamiltonian.dtype.itemsize, iterates_spin)
    dets = hamiltonian.determinants
    shape = shape.shared(comm.size, dets.norb, dets.nelec, is_factored(dets))
    shape = replace(
        shape,
        resumable=bool(request.page and request.page.stepwise),
        guesses=0 if request.guess is None else len(request.guess),
        most_rows=int(comm.max(len(hamiltonian.rows))),
    )
    plan(hamiltonian._engine, shape, request.max_memory)  # Refuse before anything is built.
    report = progress.reporter("solving")
    report(0.0)
    threads = nullcontext() if hamiltonian.backend == "numpy" else serial_blas()
    with hamiltonian._engine.scope(), threads:
        check_spin(hamiltonian, spin_square, request.spin)
        blocks = make_blocks(hamiltonian, sectors)
        # The size of a list's index is known only once it exists, so the rest is planned after it.
        for sector, block in blocks.items():
            if isinstance(block, ListBlock) and sectors[sector] > dense_limit(nroots):
                block.build_index()
        budget = plan(hamiltonian._engine, shape, request.max_memory)
        budget = replace(budget, capacity=int(comm.min(budget.capacity)))
        problems = [
            Problem(hamiltonian, request, sector, block, spin_square)
            for sector, block in blocks.items()
        ]
        search = Search(problems, request, budget, partial(_observe, hamiltonian, request, report))
        if request.page:
            Bookmark(request.page, problems).run(search)
        else:
            search.run()
        if not search.iterations:
            search.iterations = 1
            _observe(hamiltonian, request, report, search)
        result = assemble(hamiltonian, request, search, spin_square)
    report(1.0)
    return result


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
