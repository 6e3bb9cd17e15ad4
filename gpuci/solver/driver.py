"""From a request to a result."""

import numpy as np

from ..errors import InputError
from ..hamiltonian import Hamiltonian
from ..memory import require_memory
from ..spin import spin_square_tables
from .budget import estimate_memory
from .request import Penalty, Request
from .result import Iteration, Result


def lowest_states(hamiltonian: Hamiltonian, request: Request) -> Result:
    """`solve` for options that are already checked. It never warns."""
    ints, dets, nroots = hamiltonian.integrals, hamiltonian.determinants, request.nroots
    engine, size = hamiltonian._engine, len(dets)
    if nroots > size:
        raise InputError(f"nroots={nroots} is above the dimension of the space, {size}")
    if request.irrep is not None:
        raise InputError("irrep is not supported yet")
    require_memory(estimate_memory(size, nroots, hamiltonian.dtype)[1], "solving", "use less")
    penalty = request.penalty
    if request.spin is not None:
        penalty = Penalty(request.spin * (request.spin + 1), 0.5, True)
    sz = (dets.nelec[0] - dets.nelec[1]) / 2
    spin = None
    if ints.kind == "restricted" and ints.norb < 50:
        spin = engine.couple(spin_square_tables(ints.norb), dets, dets)

    def apply(operator, rows, shift=0.0):  # type: ignore[no-untyped-def]
        return engine.to_host(hamiltonian._apply(operator, engine.to_device(rows), shift))

    def penalised(rows: np.ndarray) -> np.ndarray:
        product = apply(hamiltonian._matrix_free, rows)
        if penalty:
            for _ in range(1 + penalty.squared):
                rows = apply(spin, rows, sz * sz + sum(dets.nelec) / 2 - penalty.target)
            product += penalty.strength * rows
        return product

    diagonal = hamiltonian.diagonal() - ints.core
    low = np.argsort(diagonal, kind="stable")[: max(400, 2 * nroots)]
    model = engine.to_host(engine.elements(ints.tables, dets[low], dets[low], 0.0))
    new = np.random.default_rng(0).normal(size=(min(size, nroots + 1), size)) * 1e-3 / size**0.5
    new = new.astype(model.dtype)
    new[:, low] += np.linalg.eigh(model)[1].T[: len(new)]
    basis = images = new[:0]
    for number in range(1, request.max_iterations + 1):
        for _ in range(2):
            new = np.linalg.qr((new - (new @ basis.conj().T) @ basis).T)[0].T
        basis, images = np.vstack([basis, new]), np.vstack([images, penalised(new)])
        values, rotation = np.linalg.eigh(basis.conj() @ images.T)
        vectors = rotation.T[:nroots] @ basis
        errors = rotation.T[:nroots] @ images - values[:nroots, None] * vectors
        residuals = np.linalg.norm(errors, axis=1)
        if request.callback:
            energies = values[:nroots] + ints.core
            request.callback(Iteration(number=number, energies=energies, residuals=residuals))
        new = errors / (np.abs(diagonal - values[:nroots, None]) + 0.05)
        new = new[residuals > request.tol][: size - len(basis)]
        if not len(new):
            break
        if len(basis) > 6 * nroots + 12:
            basis, images = (rotation.T[: 2 * nroots + 2] @ rows for rows in (basis, images))
    largest = vectors[np.arange(nroots), np.abs(vectors).argmax(axis=1)]
    vectors /= (largest / np.abs(largest))[:, None]
    squares = np.full(nroots, np.nan)
    if spin:
        squares = np.vecdot(vectors, apply(spin, vectors, sz * sz + sum(dets.nelec) / 2)).real
    return Result(
        determinants=dets,
        energies=np.vecdot(vectors, apply(hamiltonian._matrix_free, vectors)).real + ints.core,
        vectors=vectors,
        spin_square=squares,
        residuals=residuals,
        converged=residuals <= request.tol,
        iterations=number,
        backend=engine.name,
    )
