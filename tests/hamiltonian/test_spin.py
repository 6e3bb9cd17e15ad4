"""S² and spin completion against the operator oracle, and the solver's vector algebra."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.problems import random_list
from support.spectra import spin_square_matrix

import gpuci
from gpuci.backends import load_backend
from gpuci.backends.protocol import RitzPairs
from gpuci.hamiltonian.spin import SpinSquare

WIDE = (0, 31, 32, 63, 64, 128)


def sampled_product(norb, nelec, counts, seed, orbitals=None):
    up, down = (
        random_list(norb, (n, 0), count, seed + n, orbitals).alpha
        for n, count in zip(nelec, counts, strict=True)
    )
    return gpuci.product_space(up, down, norb)


SPACES = {
    "full": lambda: gpuci.fci_space(5, (2, 2)),
    "more beta": lambda: gpuci.fci_space(5, (1, 3)),
    "no alpha": lambda: gpuci.fci_space(4, (0, 3)),
    "closed shell": lambda: gpuci.Determinants([3], [3], 4),
    "list": lambda: random_list(6, (3, 2), 120),
    "list without beta": lambda: random_list(6, (3, 0), 9),
    "wide list": lambda: random_list(129, (2, 3), 120, orbitals=WIDE),
    "sampled": lambda: sampled_product(6, (3, 2), (11, 9), 0),
    "wide active space": lambda: sampled_product(129, (2, 1), (15, 6), 0, WIDE),
}


def is_complete(dets):
    squares = np.linalg.eigvalsh(spin_square_matrix(dets))
    doubled = np.sqrt(1 + 4 * squares) - 1
    return np.allclose(doubled, doubled.round()) and len(dets) == len(all_arrangements(dets))


def all_arrangements(dets):
    found = set()
    for up, down in zip(*(map(set, rows.tolist()) for rows in dets.to_occupations()), strict=True):
        for chosen in map(set, itertools.combinations(up ^ down, len(up - down))):
            found.add((frozenset(up & down | chosen), frozenset((up | down) - chosen)))
    return found


@pytest.mark.parametrize("name", SPACES)
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_spin_square(monkeypatch, backend, name, imaginary):
    monkeypatch.setattr("gpuci.backends.raising._BATCH", 7)
    engine, dets, rng = load_backend(backend), SPACES[name](), np.random.default_rng(0)
    operator, matrix = SpinSquare(engine, dets), spin_square_matrix(dets)
    rows = rng.normal(size=(2, len(dets))) + imaginary * rng.normal(size=(2, len(dets)))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    product = engine.to_host(operator.apply(engine.to_device(rows), 0.5))
    assert np.allclose(product, rows @ matrix + 0.5 * rows, 0, 1e-12)
    assert np.allclose(operator.expectations(rows), np.vecdot(rows, rows @ matrix).real, 0, 1e-12)
    assert np.allclose(operator.matrix(), matrix, 0, 1e-12)
    assert operator.complete == is_complete(dets)


@given(st.integers(0, 999), st.integers(0, 4), st.integers(0, 4), st.integers(1, 8), st.booleans())
def test_spin_completion(seed, up, down, count, product):
    if product:
        dets = sampled_product(129, (up, down), (count, count), seed, WIDE)
    else:
        dets = random_list(129, (up, down), count, seed, WIDE)
    completed, engine = dets.spin_complete(), load_backend("numpy")
    assert np.array_equal(completed.index(dets), np.arange(len(dets)))
    occupations = (map(frozenset, rows.tolist()) for rows in completed.to_occupations())
    listed = list(zip(*occupations, strict=True))
    assert len(listed) == len(set(listed)) and set(listed) == all_arrangements(dets)
    assert SpinSquare(engine, completed).complete
    assert SpinSquare(engine, dets).complete == (len(completed) == len(dets))


def test_completion_of_nothing_and_of_too_much():
    assert len(gpuci.Determinants([], [], 4).spin_complete()) == 0
    with pytest.raises(gpuci.TooLargeError, match="spin-complete"):
        gpuci.Determinants([2**30 - 1], [(2**30 - 1) << 30], 60).spin_complete()


@pytest.mark.parametrize("size", [1, 300, 100_001])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_vector_algebra(backend, size, imaginary):
    engine, rng = load_backend(backend), np.random.default_rng(size)
    algebra, size = engine.vectors(), min(size, 1001) if backend == "cuda" else size
    basis, images, weights = (
        rng.normal(size=shape) + imaginary * rng.normal(size=shape)
        for shape in ((6, size), (6, size), (2, 6))
    )
    diagonal, values, floors = rng.normal(size=size), np.array([0.3, -1.0]), np.array([0.1, 0.5])
    left, right = engine.to_device(basis.copy()), engine.to_device(images)
    assert np.allclose(algebra.overlaps(left, right[:2]), basis.conj() @ images[:2].T)

    residuals = weights @ images - values[:, None] * (weights @ basis)
    out = engine.xp.empty_like(left[:2])
    pairs = RitzPairs(left, right, weights, values, floors)
    norms = algebra.corrections(pairs, engine.to_device(diagonal), out)
    assert np.allclose(norms, np.linalg.norm(residuals, axis=1))
    denominators = np.maximum(abs(diagonal - values[:, None]), floors[:, None])
    assert np.allclose(engine.to_host(out), residuals / denominators)

    algebra.combine(weights, left, left[1:3])
    assert np.allclose(engine.to_host(left), np.vstack([basis[:1], weights @ basis, basis[3:]]))
