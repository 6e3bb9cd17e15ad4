"""The factored product of a product space, and its symmetry blocks, against the oracle."""

import copy
import itertools
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import eigsh
from support.locations import ROOT
from support.oracles import SpinOrbitalIntegrals, by_operators
from support.problems import KINDS, embedded_integrals, random_arrays, random_integrals
from threadpoolctl import threadpool_limits

import gpuci
from gpuci.backends import load_backend
from gpuci.backends.factored_block import OwnRows, Panel
from gpuci.backends.pieces import dense_products, small_pieces
from gpuci.backends.protocol import Sector
from gpuci.hamiltonian import factory, operator_of, sectors
from gpuci.hamiltonian import product as factored
from gpuci.hamiltonian.product import StringDrivenOperator
from gpuci.hamiltonian.sectors import is_string_driven

SHIFT = 0.75  # The core energy of the random problems.


@pytest.fixture(
    scope="module",
    params=[
        "numpy",
        "native",
        *(pytest.param(name, marks=pytest.mark.cuda) for name in ("cuda", "cuda-cublas")),
    ],
)
def backend(request):
    """A GPU would not choose cuBLAS for spaces as small as these."""
    with dense_products(request.param == "cuda-cublas"):
        yield request.param.partition("-")[0]


def sampled_strings(orbitals, electrons, count, seed):
    """At most `count` strings, shuffled."""
    every = [sum(1 << p for p in chosen) for chosen in itertools.combinations(orbitals, electrons)]
    return [every[i] for i in np.random.default_rng(seed).permutation(len(every))[:count]]


def sampled_space(norb, nelec, counts, seed=0, orbitals=None):
    alpha, beta = (
        sampled_strings(orbitals or range(norb), nelec[spin], counts[spin], seed + spin)
        for spin in (0, 1)
    )
    return gpuci.product_space(alpha, beta, norb)


def symmetric_integrals(parities, kind="restricted", seed=0, noise=0.0):
    """Random integrals, scaled by `noise` where they break the parities."""
    h1, eri = random_arrays(len(parities), kind, np.random.default_rng(seed))
    pair = parities[:, None] ^ parities
    h1 = tuple(h * np.where(pair == 0, 1, noise) for h in h1)
    eri = tuple(g * np.where(pair[:, :, None, None] == pair, 1, noise) for g in eri)
    arrays = (h1, eri) if kind == "unrestricted" else (h1[0], eri[0])
    ints = gpuci.Integrals(*arrays, core=SHIFT, symmetry=4 if kind == "fourfold" else None)
    return ints, SpinOrbitalIntegrals(len(parities), h1, eri, SHIFT, tuple(range(len(parities))))


def random_vectors(count, size, dtype, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, count, size))
    return real + 1j * imaginary if np.dtype(dtype).kind == "c" else real


def multiply(engine, block, vectors):
    out = engine.to_device(np.full_like(vectors, np.nan))
    block.multiply(engine.to_device(vectors), out, SHIFT)
    return engine.to_host(out)


def expand(engine, block, vector, size):
    out = engine.to_device(np.ones(size, vector.dtype))
    block.expand(engine.to_device(vector), out)
    return engine.to_host(out) - 1


def reference_matrix(ints, space):
    """For spaces too large for the oracle: the list path, which is tested against it."""
    return gpuci.Hamiltonian(ints, space[:], backend="native").to_csr()


def check_whole(backend, ints, space, matrix):
    engine = load_backend(backend)
    block = engine.product(ints.tables, space, None)
    vectors = random_vectors(2, len(space), ints.tables.dtype)
    assert block.size == len(space)
    assert np.array_equal(block.rows(np.arange(block.size)), np.arange(block.size))
    np.testing.assert_allclose(multiply(engine, block, vectors).T, matrix @ vectors.T, atol=1e-11)
    diagonal = engine.to_host(block.diagonal()) + SHIFT
    np.testing.assert_allclose(diagonal, matrix.diagonal().real, atol=1e-11)


def check_sectors(backend, ints, space, matrix, parities, flips):
    """Each block is the matrix in its coordinates, and together they span the space."""
    engine = load_backend(backend)
    occupied = np.hstack(space.to_occupations())
    labels = np.bitwise_xor.reduce(parities[occupied], axis=1)
    vector = random_vectors(1, len(space), ints.tables.dtype)[0]
    rebuilt, sizes, norms = np.zeros_like(vector), 0, 0.0
    for label, flip in itertools.product([*np.unique(labels).tolist(), 1 << 63], flips):
        block = engine.product(ints.tables, space, Sector(parities, label, flip))
        part = engine.to_host(block.compress(engine.to_device(vector)))
        whole = expand(engine, block, part, len(space))
        assert not whole[labels != label].any()
        if flip:
            swapped = space.index(gpuci.Determinants(space.beta, space.alpha, space.norb))
            np.testing.assert_allclose(whole[swapped], flip * whole, atol=1e-14)
        expected = engine.to_host(block.compress(engine.to_device(matrix @ whole)))
        np.testing.assert_allclose(multiply(engine, block, part[None])[0], expected, atol=1e-11)
        rows = block.rows(np.arange(block.size))
        np.testing.assert_allclose(abs(part) > 1e-9, abs(whole[rows]) > 1e-9)
        diagonal = engine.to_host(block.diagonal()) + SHIFT
        np.testing.assert_allclose(diagonal, matrix.diagonal().real[rows], atol=1e-11)
        rebuilt, sizes, norms = rebuilt + whole, sizes + block.size, norms + np.vdot(part, part)
    assert sizes == len(space)
    np.testing.assert_allclose(norms, np.vdot(vector, vector))
    np.testing.assert_allclose(rebuilt, vector, atol=1e-13)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("counts", [(10, 10), (7, 4)])
def test_every_kind_of_integrals(backend, kind, counts):
    nelec = (3, 0) if kind == "spinor" else (3, 2)
    ints, raw = random_integrals(5, nelec, kind)
    space = sampled_space(5, nelec, counts)
    check_whole(backend, ints, space, by_operators(raw, space, space))


@given(st.data())
def test_any_string_sets(backend, data):
    norb = data.draw(st.integers(1, 7))
    nelec = data.draw(st.tuples(*[st.integers(0, norb)] * 2))
    counts = data.draw(st.tuples(*[st.sampled_from([1, 2, 7, 8, 9, 31, 32, 33, 35])] * 2))
    ints, _ = random_integrals(norb, nelec, data.draw(st.sampled_from(KINDS[:4])))
    space = sampled_space(norb, nelec, counts, data.draw(st.integers(0, 99)))
    check_whole(backend, ints, space, reference_matrix(ints, space))


@pytest.mark.parametrize(("kind", "norb", "electrons"), [("restricted", 18, 8), ("complex", 12, 5)])
def test_a_string_with_more_replacements_than_one_pass_takes(backend, kind, norb, electrons):
    """The GPU kernel takes 72 real or 32 complex terms at a time."""
    ints, first = random_integrals(norb, (electrons, 1), kind)[0], 2**electrons - 1
    singles = [first ^ 1 << q ^ 1 << p for q in range(electrons) for p in range(electrons, norb)]
    space = gpuci.product_space([*singles, first], 1 << np.arange(norb), norb)
    check_whole(backend, ints, space, reference_matrix(ints, space))


@pytest.mark.parametrize("scale", [1e-305, 1e-30, 1e300])
def test_the_size_of_a_vector_costs_no_accuracy(backend, scale):
    """The GPU sums in fixed point, with a unit that it takes from the vector."""
    ints, raw = random_integrals(5, (3, 2))
    engine, space = load_backend(backend), gpuci.fci_space(5, (3, 2))
    vector = random_vectors(1, 100, float) * np.geomspace(1, 1e-12, 100)
    product = multiply(engine, engine.product(ints.tables, space, None), scale * vector)[0]
    expected = by_operators(raw, space, space) @ vector[0]
    np.testing.assert_allclose(product / scale, expected, rtol=0, atol=1e-14)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_number_that_is_not_finite_reaches_every_row_that_it_couples_to(backend, bad):
    ints, raw = random_integrals(5, (3, 2))
    engine, space = load_backend(backend), gpuci.fci_space(5, (3, 2))
    vector = random_vectors(1, 100, float)
    vector[0, 37] = bad
    product = multiply(engine, engine.product(ints.tables, space, None), vector)[0]
    assert not np.isfinite(product[by_operators(raw, space, space)[:, 37] != 0]).any()


def test_strings_of_several_words(backend):
    orbitals = (0, 31, 63, 64, 66)
    ints, raw = embedded_integrals(67, orbitals, (2, 3))
    space = sampled_space(67, (2, 3), (8, 9), orbitals=orbitals)
    check_whole(backend, ints, space, by_operators(raw, space, space))


@pytest.mark.parametrize("kind", KINDS[:4])
def test_point_group_blocks(backend, kind):
    parities = np.array([0, 1, 1 << 40, 0, 1], np.uint64)
    ints, raw = symmetric_integrals(parities, kind)
    space = sampled_space(5, (2, 3), (9, 7))
    check_sectors(backend, ints, space, by_operators(raw, space, space), parities, [0])


@pytest.mark.parametrize("kind", ["restricted", "fourfold", "complex"])
@pytest.mark.parametrize("labels", [[0] * 7, [0, 1, 0, 1, 0, 0, 1], [0, 1, 2, 3, 0, 4, 1]])
def test_spin_flip_blocks(backend, kind, labels):
    parities = np.array(labels, np.uint64)
    ints, _ = symmetric_integrals(parities, kind)
    strings = sampled_strings(range(7), 3, 33 if any(labels) else 35, seed=1)
    space = gpuci.product_space(strings, strings[::-1], 7)
    check_sectors(backend, ints, space, reference_matrix(ints, space), parities, [1, -1])


@pytest.mark.parametrize("flip", [1, -1])
@small_pieces()
def test_spin_flip_over_several_tiles(backend, flip):
    engine, space = load_backend(backend), gpuci.fci_space(8, (4, 4))
    ints, _ = random_integrals(8, (4, 4))
    block = engine.product(ints.tables, space, Sector(np.zeros(8, np.uint64), 0, flip))
    part = random_vectors(1, block.size, float)
    product = expand(engine, block, multiply(engine, block, part)[0], len(space))
    expected = reference_matrix(ints, space) @ expand(engine, block, part[0], len(space))
    np.testing.assert_allclose(product, expected, atol=1e-11)


@pytest.mark.parametrize("kind", ["restricted", "complex"])
@pytest.mark.parametrize("labels", [[0] * 10, [0, 1] * 5])
def test_classes_of_several_tiles(backend, kind, labels):
    parities = np.array(labels, np.uint64)
    ints, _ = symmetric_integrals(parities, kind)
    strings = sampled_strings(range(10), 4, 141, seed=3)
    space = gpuci.product_space(strings, strings, 10)
    matrix = reference_matrix(ints, space)
    for flips in ([0], [1, -1]):
        check_sectors(backend, ints, space, matrix, parities, flips)


@pytest.mark.parametrize("strings", [([], []), ([3, 5], []), ([], [3, 5])])
def test_empty_spaces(backend, strings):
    ints, _ = random_integrals(3, None)
    check_whole(backend, ints, gpuci.product_space(*strings, 3), np.zeros((0, 0)))


@pytest.mark.parametrize("labels", [[0] * 8, [0, 1, 0, 0, 0, 0, 0, 0]])
def test_some_rows_from_panels_of_columns(backend, labels):
    parities = np.array(labels, np.uint64)
    ints, _ = symmetric_integrals(parities)
    engine, space = load_backend(backend), sampled_space(8, (3, 4), (13, 70))
    block = engine.product(ints.tables, space, Sector(parities))
    whole, layout = block.layout, copy.copy(block.layout)
    layout.width = whole.width * (np.arange(13) % 5 < 3)
    layout.offset = np.append(0, np.cumsum(layout.width))
    layout.size = int(layout.offset[-1])
    part, vector = block.part(layout), random_vectors(1, block.size, float)[0]
    alpha, beta = whole.strings(np.arange(block.size))
    owned = layout.width[alpha] > 0
    out = engine.to_device(np.full(layout.size, np.nan))
    own = OwnRows(engine.to_device(vector[owned]), layout.offset[:-1], layout.width > 0)
    part.multiply_own(own, out, SHIFT)
    for begin, end in itertools.pairwise(whole.beta.start):
        for left in range(begin, end, 64):
            inside = ~owned & (left <= beta) & (beta < min(left + 64, end))
            start = np.searchsorted(alpha[inside], np.arange(13))
            columns = range(left, min(left + 64, end))
            part.add_panel(own, Panel(engine.to_device(vector[inside]), start, columns), out)
    expected = multiply(engine, block, vector[None])[0]
    np.testing.assert_allclose(engine.to_host(out), expected[owned], atol=1e-11)


def test_blocks_ignore_integrals_that_break_the_parities(backend):
    parities = np.array([0, 1, 2, 0, 1], np.uint64)
    broken, _ = symmetric_integrals(parities, noise=0.1)
    _, raw = symmetric_integrals(parities)
    space = gpuci.fci_space(5, (2, 2))
    check_sectors(backend, broken, space, by_operators(raw, space, space), parities, [1, -1])


@pytest.mark.parametrize("nelec", [(1, 1), (5, 4), (2, 7), (8, 8), (9, 3)])
def test_full_spaces(backend, nelec):
    ints, _ = random_integrals(9, nelec, "unrestricted")
    space = sampled_space(9, nelec, (9, 126))
    check_whole(backend, ints, space, reference_matrix(ints, space))


def test_the_hamiltonian_never_lists_a_product_space(backend):
    ints, raw = random_integrals(5, (2, 2))
    space = gpuci.fci_space(5, (2, 2))
    hamiltonian = gpuci.Hamiltonian(ints, space, backend=backend)
    vectors = random_vectors(100, 3, complex)
    product, diagonal = hamiltonian @ vectors, hamiltonian.diagonal()
    assert "_lists" not in vars(space)
    matrix = by_operators(raw, space, space)
    np.testing.assert_allclose(product, matrix @ vectors, atol=1e-11)
    np.testing.assert_allclose(diagonal, matrix.diagonal(), atol=1e-11)


@pytest.mark.parametrize("kind", ["restricted", "unrestricted", "complex"])
@pytest.mark.parametrize("flip", [0, 1, -1])
@pytest.mark.parametrize("label", [None, 0, 3])
def test_symmetric_and_nearly_symmetric_vectors(backend, kind, flip, label, monkeypatch):
    monkeypatch.setattr(factored, "_SMALLEST_INSPECTED", 0)
    monkeypatch.setattr(factored, "_SAMPLES", 16)
    parities = np.array([0, 1, 2, 3, 0, 1], np.uint64)
    ints, _ = symmetric_integrals(parities, kind)
    strings = sampled_strings(range(6), 3, 17, seed=2)
    space = gpuci.product_space(strings, strings[::-1], 6)
    vector = random_vectors(1, len(space), ints.tables.dtype)[0]
    vector += flip * vector[space.index(gpuci.Determinants(space.beta, space.alpha, 6))]
    if label is not None:
        vector *= np.bitwise_xor.reduce(parities[np.hstack(space.to_occupations())], 1) == label
    hamiltonian, matrix = (
        gpuci.Hamiltonian(ints, space, backend=backend),
        reference_matrix(ints, space),
    )
    np.testing.assert_allclose(hamiltonian @ vector, matrix @ vector, atol=1e-11)
    if backend != "numpy":
        is_reduced = label is not None or (flip != 0 and kind != "unrestricted")
        assert ("_whole" not in vars(operator_of(hamiltonian))) == is_reduced
    lone = np.eye(len(space))[np.argmin(abs(vector) + np.arange(len(space)) % 2)]
    for other in (vector + 1e-8 * lone, lone, 0 * lone):
        np.testing.assert_allclose(hamiltonian @ other, matrix @ other, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("irrep", "flip"), [(None, 1), (None, -1), (1, 0), (4, 1), (2, -1)])
def test_a_named_symmetry_keeps_that_part_of_a_vector(backend, irrep, flip):
    parities = np.array([0, 1, 2, 3, 0, 1], np.uint64)
    plain, raw = symmetric_integrals(parities)
    ints = gpuci.Integrals(plain.h1, plain.eri, core=SHIFT, orbsym=(parities + 1).tolist())
    strings = sampled_strings(range(6), 3, 17, seed=2)
    space = gpuci.product_space(strings, strings[::-1], 6)
    vector = part = random_vectors(1, len(space), float)[0]
    if flip:
        swapped = space.index(gpuci.Determinants(space.beta, space.alpha, 6))
        part = (part + flip * part[swapped]) / 2
    if irrep:
        labels = np.bitwise_xor.reduce(parities[np.hstack(space.to_occupations())], 1)
        part = part * (labels == irrep - 1)
    engine, hamiltonian = load_backend(backend), gpuci.Hamiltonian(ints, space, backend=backend)
    product = hamiltonian.dot(engine.to_device(vector), irrep=irrep, spin_flip=flip)
    expected = by_operators(raw, space, space) @ part
    np.testing.assert_allclose(engine.to_host(product), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("nelec", "as_list", "options", "message"),
    [
        ((2, 2), True, {"spin_flip": 1}, "need a product space"),
        ((2, 1), False, {"spin_flip": 1}, "same strings"),
        ((2, 2), False, {"spin_flip": 2}, "1, -1 or 0"),
        ((2, 2), False, {"irrep": 1}, "ORBSYM"),
    ],
)
def test_a_symmetry_that_cannot_be_named(nelec, as_list, options, message):
    space = gpuci.fci_space(4, nelec)
    hamiltonian = gpuci.Hamiltonian(random_integrals(4, nelec)[0], space[:] if as_list else space)
    with pytest.raises(gpuci.InputError, match=message):
        hamiltonian.dot(np.ones(len(space)), **options)


def test_threads_do_not_change_a_bit():
    ints, _ = random_integrals(9, (4, 4))
    vector = random_vectors(1, 126**2, float)[0]
    products = []
    for threads in (1, 2, 3):
        with threadpool_limits(threads, "openmp"):
            space = gpuci.fci_space(9, (4, 4))
            products.append(gpuci.Hamiltonian(ints, space, backend="native") @ vector)
    assert np.array_equal(products[0], products[1]) and np.array_equal(products[0], products[2])


def test_a_spin_with_few_strings_takes_the_list_path():
    assert is_string_driven(gpuci.fci_space(12, (6, 1)))
    assert not is_string_driven(gpuci.fci_space(12, (6, 0)))
    assert not is_string_driven(gpuci.fci_space(26, (5, 1)))
    assert is_string_driven(gpuci.fci_space(26, (5, 5)))


def test_the_factors_go_with_their_space():
    (ints, _), space = random_integrals(5, (2, 2)), gpuci.fci_space(5, (2, 2))
    factors = weakref.ref(load_backend("native").product(ints.tables, space, None).factors)
    assert factors() is not None
    del space
    assert factors() is None


@pytest.mark.parametrize("has_memory", [True, False])
def test_few_strings_of_one_spin_beside_a_large_matrix_of_the_other(monkeypatch, has_memory):
    monkeypatch.setattr(sectors, "_LARGE_MATRIX", 100)
    monkeypatch.setattr(factory, "available_memory", lambda: 10**9 * has_memory)
    ints = gpuci.read_fcidump(ROOT / "examples" / "n2.fcidump")
    every = gpuci.fci_space(10, (7, 7)).alpha_strings
    H = gpuci.Hamiltonian(ints, gpuci.product_space(every, every[:40], 10))
    assert isinstance(operator_of(H), StringDrivenOperator) == has_memory
    matrix, vector = H.to_csr(), np.linspace(-1, 1, 4800)
    np.testing.assert_allclose(H @ vector, matrix @ vector, rtol=0, atol=1e-10)
    lowest = eigsh(matrix, 2, which="SA", v0=np.random.default_rng(0).normal(size=4800))[0]
    np.testing.assert_allclose(gpuci.solve(H, nroots=2).energies, np.sort(lowest), atol=1e-8)
