"""The checks. Each yields arrays, on the host or the device, that every backend must agree on.

One that yields nothing does not apply to the problem. Together they must launch every instance of
every CUDA kernel, since the tests run the sanitizers on what they launch.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...determinants import CIVector
from ..heat_bath import Sources
from ..protocol import (
    Array,
    Backend,
    EntryFilter,
    ExchangeLinks,
    Multiplier,
    Preconditioner,
    Replacements,
    RitzPairs,
    Sector,
    StepSums,
)
from .problems import Problem

Check = Callable[[Backend, Problem], Iterator[Array]]

_SHIFT = 0.75


def _excitations(backend: Backend, problem: Problem) -> Iterator[Array]:
    yield from backend.excitations(problem.space, problem.dets)


def _elements(backend: Backend, problem: Problem) -> Iterator[Array]:
    yield backend.elements(problem.tables, problem.others, problem.dets, _SHIFT)


def _diagonal(backend: Backend, problem: Problem) -> Iterator[Array]:
    yield backend.diagonal(problem.tables, problem.dets)
    yield backend.diagonal(problem.tables, problem.space)


def _sparse_matrix(backend: Backend, problem: Problem) -> Iterator[Array]:
    for bra, selection, index_type in (
        (problem.dets, EntryFilter(_SHIFT, 0.2, "upper"), np.int32),
        (problem.others, EntryFilter(_SHIFT), np.int64),
    ):
        coupling = backend.couple(problem.tables, bra, problem.dets)
        indptr = np.append(0, np.cumsum(coupling.count(selection)))
        indices, data = np.empty(indptr[-1], index_type), np.empty(indptr[-1], coupling.dtype)
        coupling.fill(selection, indptr, indices, data)
        yield from (indptr, indices, data)


def _matrix_free_product(backend: Backend, problem: Problem) -> Iterator[Array]:
    coupling = backend.couple(problem.tables, problem.dets, problem.dets)
    yield from _products(backend, coupling, problem.vectors(5, len(problem.dets)))


def _stored_product(backend: Backend, problem: Problem) -> Iterator[Array]:
    matrix = backend.store(
        backend.couple(problem.tables, problem.dets, problem.dets), EntryFilter()
    )
    yield from _products(backend, matrix, problem.vectors(7, len(problem.dets)))


def _product_space(backend: Backend, problem: Problem) -> Iterator[Array]:
    """Each backend chooses a block's coordinates, so only whole vectors are compared."""
    tables, space = problem.tables, problem.space
    whole = backend.product(tables, space, None)
    yield whole.diagonal()
    yield from _products(backend, whole, problem.vectors(2, len(space)))
    flip = -1 if tables.spin_free and space.nelec[0] == space.nelec[1] else 0
    parities = np.arange(tables.norb, dtype=np.uint64) % np.uint64(2)
    block = backend.product(tables, space, Sector(parities, 0, flip))
    vector = backend.to_device(problem.vectors(1, len(space))[0])
    part = block.compress(vector)
    image = backend.xp.empty_like(part)
    block.multiply(part[None], image[None], _SHIFT)
    block.expand(image, vector)
    yield vector


def _densities(backend: Backend, problem: Problem) -> Iterator[Array]:
    if problem.tables.dtype.kind == "c":
        return
    dets, others, space = (
        CIVector(own, problem.vectors(1, len(own))[0])
        for own in (problem.dets, problem.others, problem.space)
    )
    particles = 2 if problem.tables.norb < 64 else 1  # A 2-RDM of 64 orbitals takes 150 MB.
    for bra, ket in ((others, dets), (space, space)):
        density = backend.density(bra, ket, particles)
        yield from (density.one, density.same, density.mixed)


def _vector_algebra(backend: Backend, problem: Problem) -> Iterator[Array]:
    if problem.name not in ("restricted", "in pieces, complex"):
        return
    algebra, size = backend.vectors(), 1100
    basis, images = (backend.to_device(problem.vectors(11, size, seed)) for seed in (1, 2))
    weights, rng = problem.vectors(9, 11), np.random.default_rng(0)
    yield algebra.overlaps(basis, images[:3])
    pairs = RitzPairs(basis, images, weights[:5], rng.normal(size=5), 0.1 + rng.random(5))
    out = backend.xp.empty((5, size), basis.dtype)
    yield algebra.corrections(pairs, backend.to_device(rng.normal(size=size)), out)
    yield out
    for count, rows in ((3, basis), (9, images)):
        algebra.combine(weights[:count], rows, rows[1 : 1 + count])
        yield rows


def _davidson_step(backend: Backend, problem: Problem) -> Iterator[Array]:
    if problem.name not in ("restricted", "complex"):
        return
    size, old, count, order, rng = 1100, 5, 3, 37, np.random.default_rng(0)
    orthonormal = np.linalg.qr(problem.vectors(size, old + count))[0].T.copy()
    basis, images = map(backend.to_device, (orthonormal, problem.vectors(old + count, size, 1)))
    small = problem.vectors(count, old), rng.normal(size=count), 0.1 + rng.random(count)
    energies = rng.normal(size=size), rng.permutation(size)[:order], rng.normal(size=order)
    p_space = np.linalg.qr(problem.vectors(order, order))[0].copy()
    preconditioner = Preconditioner(*map(backend.to_device, (*energies, p_space)))

    def multiply(rows: Array, out: Array) -> None:
        out[:] = rows * preconditioner.diagonal

    pairs = RitzPairs(basis[:old], images[:old], *small)
    sums = (backend.whole_step or _plain_step)(pairs, preconditioner, multiply, basis, images)
    yield from (sums.residuals, sums.overlaps, sums.projected, basis, images)


def _plain_step(
    pairs: RitzPairs, p: Preconditioner, multiply: Callable, basis: Array, images: Array
) -> StepSums:
    """The reference for a `WholeStep`, which no CPU backend has."""
    old, values, floors = len(pairs.basis), pairs.values[:, None], pairs.floors[:, None]
    residuals = pairs.weights @ pairs.images - values * (pairs.weights @ pairs.basis)
    basis[old:] = residuals / np.maximum(abs(p.diagonal - values), floors)
    parts = residuals[:, p.places] @ p.vectors.conj() / np.maximum(abs(p.values - values), floors)
    basis[old:, p.places] = parts @ p.vectors.T
    overlaps = basis.conj() @ basis[old:].T
    columns, triangle = np.linalg.qr(basis.T)
    basis[old:] = (columns * np.sign(triangle.diagonal().real)).T[old:]
    multiply(basis[old:], images[old:])
    return StepSums(np.linalg.norm(residuals, axis=1), overlaps, basis.conj() @ images[old:].T)


def _random_numbers(backend: Backend, problem: Problem) -> Iterator[Array]:
    if problem.name == "restricted":
        generator = np.random.PCG64(0)
        for size in (1, 5000):
            backend.fill_uniform(generator, out := backend.xp.empty(size))
            yield out


def _spin_of_a_list(backend: Backend, problem: Problem) -> Iterator[Array]:
    yield backend.raised_squares(problem.dets, problem.vectors(2, len(problem.dets)))


def _spin_exchange(backend: Backend, problem: Problem) -> Iterator[Array]:
    """Random links: 3 rows of 150 columns, and 4 orbital pairs that each reach a column once."""
    if problem.name not in ("restricted", "complex"):
        return
    rng = np.random.default_rng(0)

    def links(groups: list[np.ndarray], kets: int) -> Replacements:
        other = np.concatenate(groups).astype(np.int32)
        start = np.append(0, np.cumsum([len(group) for group in groups]))
        ket = rng.integers(kets, size=len(other), dtype=np.int32)
        return Replacements(start, other, ket, rng.choice([-1.0, 1.0], len(other)))

    alpha = links([rng.permutation(4)[:count] for count in (4, 0, 3)], 3)
    beta = links([rng.permutation(150)[:count] for count in (140, 0, 33, 90)], 150)
    exchange = backend.exchange(ExchangeLinks(3, 150, 4, alpha, beta))
    yield from _products(backend, exchange, problem.vectors(2, 450))


def _screening(backend: Backend, problem: Problem) -> Iterator[Array]:
    dets = problem.dets
    sources = Sources(dets[:5], problem.vectors(1, 5)[0], np.linspace(0.2, 1.0, 5))
    heat_bath = backend.heat_bath(problem.tables, dets.nelec)
    yield from heat_bath.candidates(dets, sources, 1 << 24, 100)
    sums = (heat_bath.second_order(dets, sources, -99.0, 1 << 24, x) for x in (True, False))
    yield np.array([float(sum(value for _, value in parts)) for parts in sums])


def _products(backend: Backend, multiplier: Multiplier, vectors: np.ndarray) -> Iterator[Array]:
    """With one vector, and with all of them."""
    for block in (vectors[:1], vectors):
        out = backend.xp.empty(block.shape, block.dtype)
        multiplier.multiply(backend.to_device(block), out, _SHIFT)
        yield out


CHECKS: dict[str, Check] = {
    "levels and phases": _excitations,
    "dense elements": _elements,
    "diagonal": _diagonal,
    "sparse matrix": _sparse_matrix,
    "matrix-free product": _matrix_free_product,
    "stored product": _stored_product,
    "heat-bath screening": _screening,
    "product space": _product_space,
    "vector algebra": _vector_algebra,
    "Davidson step": _davidson_step,
    "random numbers": _random_numbers,
    "spin of a list": _spin_of_a_list,
    "spin exchange": _spin_exchange,
    "density matrices": _densities,
}
