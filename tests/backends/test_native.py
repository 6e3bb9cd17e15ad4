"""What only the compiled backend has: threads, instruction sets, shortcuts and signals."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.locations import ROOT
from support.problems import KINDS, embedded_integrals, random_arrays, random_integrals, random_list
from threadpoolctl import threadpool_limits

import gpuci
from gpuci.backends import load_backend
from gpuci.backends.native import coupling
from gpuci.backends.native.module import built_instruction_sets, compiled
from gpuci.backends.protocol import EntryFilter, RitzPairs
from gpuci.backends.sparse import build_csr

TESTS = ROOT / "tests"


def run_python(*arguments, **environment):
    folders = [str(TESTS), str(Path(gpuci.__file__).parents[1])]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(folders), **environment}
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_results_are_identical_for_any_thread_count():
    ints, dets = random_integrals(10, (4, 3))[0], random_list(10, (4, 3), 9000)
    vector, results = np.random.default_rng(0).normal(size=9000), []
    for threads in (1, 2, 7):
        with threadpool_limits(threads, "openmp"):
            assert compiled().thread_count() == threads
            H = gpuci.Hamiltonian(ints, dets, backend="native")
            matrix = H.to_csr()
            state = gpuci.solve(H, nroots=3, tol=1e-2).vectors
            results.append([a.tobytes() for a in (matrix.indices, matrix.data, H @ vector, state)])
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize("scan_factor", [0.0, 2.0, coupling.SCAN_FACTOR])
@pytest.mark.parametrize(("norb", "nelec"), [(11, (5, 0)), (8, (3, 4)), (70, (4, 3))])
@pytest.mark.parametrize("same_lists", [True, False])
def test_cliques_find_what_scans_find(monkeypatch, scan_factor, norb, nelec, same_lists):
    monkeypatch.setattr(coupling, "SCAN_FACTOR", scan_factor)
    orbitals = list(range(norb))[-11 if nelec[1] == 0 else -8 :]
    ints, _ = embedded_integrals(norb, orbitals, nelec)
    bra = random_list(norb, nelec, 400, orbitals=orbitals)
    ket = bra if same_lists else random_list(norb, nelec, 300, seed=1, orbitals=orbitals)
    rows = load_backend("native").couple(ints.tables, bra, ket)
    matrix = build_csr(rows, EntryFilter(ints.core))
    expected = gpuci.matrix_elements(ints, bra, ket, backend="numpy")
    assert matrix.nnz == np.count_nonzero(expected)
    assert_allclose(matrix.toarray(), expected, rtol=0, atol=1e-12)
    vector, product = np.random.default_rng(0).normal(size=(1, len(ket))), np.empty((1, len(bra)))
    rows.multiply(vector, product, ints.core)
    assert_allclose(product, vector @ expected.T, rtol=0, atol=1e-11)


@pytest.mark.parametrize("bonds", [0, 7, 12, 90])
@pytest.mark.parametrize("nelec", [(5, 0), (3, 1)])
@pytest.mark.parametrize("same_lists", [True, False])
def test_cliques_of_a_lattice_find_every_hop(monkeypatch, bonds, nelec, same_lists):
    """The hops of the two spins differ, go one way only, and some depend on the other spin."""
    monkeypatch.setattr(coupling, "SCAN_FACTOR", 0.0)
    norb, rng, sites = 10, np.random.default_rng(bonds), np.arange(10)
    h1, eri = np.zeros((2, norb, norb)), np.zeros((3, *(norb,) * 4))
    h1[(rng.integers(2, size=bonds), *rng.integers(norb, size=(2, bonds)))] = 1.5
    eri[:, sites, sites, sites[::-1], sites[::-1]] = 2
    eri[1, 0, 7, 3, 3] = eri[1, 4, 4, 9, 1] = 0.25 * bool(bonds)
    tables = gpuci.Operator(tuple(h1), tuple(eri)).tables
    assert tables.same_spin_level == 1
    bra = random_list(norb, nelec, 400)
    ket = bra if same_lists else random_list(norb, nelec, 200, seed=1)
    matrix = build_csr(load_backend("native").couple(tables, bra, ket), EntryFilter(0.5))
    expected = load_backend("numpy").elements(tables, bra, ket, 0.5)
    assert_allclose(matrix.toarray(), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [1, 30, 1500])
def test_half_of_a_hermitian_matrix_gives_its_products(kind, size):
    norb, nelec = (13, (6, 0)) if kind == "spinor" else (8, (4, 3))
    ints, dets = random_integrals(norb, nelec, kind)[0], random_list(norb, nelec, size)
    backend, rng = load_backend("native"), np.random.default_rng(0)
    rows = backend.couple(ints.tables, dets, dets)
    stored = backend.store(rows, EntryFilter(ints.core))
    assert isinstance(stored, coupling.HalfMatrix)
    dense = gpuci.matrix_elements(ints, dets, dets, backend="numpy")
    for count in (1, 2, 7, 3):
        vectors = rng.normal(size=(count, size * dense.itemsize // 8)).view(dense.dtype)
        for multiplier, shift in ((stored, 0.5), (rows, ints.core + 0.5)):
            out = np.empty_like(vectors)
            multiplier.multiply(vectors, out, shift)
            assert_allclose(out, vectors @ dense.T + 0.5 * vectors, rtol=0, atol=1e-11)


def test_half_a_matrix_needs_little_memory_for_the_same_bits(monkeypatch):
    ints, dets = random_integrals(10, (4, 3))[0], random_list(10, (4, 3), 9000)
    H, vector = gpuci.Hamiltonian(ints, dets, backend="native"), np.linspace(-1, 1, 9000)
    expected = H @ vector
    monkeypatch.setattr(coupling, "_SMALL_BYTES", 0)
    monkeypatch.setattr(coupling, "available_memory", lambda: 1000)
    with threadpool_limits(5, "openmp"):
        assert_array_equal(H @ vector, expected)
        backend = load_backend("native")
        with pytest.raises(gpuci.TooLargeError, match="half of a sparse matrix"):
            backend.store(backend.couple(ints.tables, dets, dets), EntryFilter())


@pytest.mark.parametrize("broken", ["h1", "eri"])
def test_an_operator_that_is_not_hermitian_is_not_halved(broken):
    (h1, _), (eri, *_) = random_arrays(6, "complex", np.random.default_rng(0))
    h1, eri = (np.triu(h1), eri) if broken == "h1" else (h1, 1j * eri)
    op, dets = gpuci.Operator(h1, eri), random_list(6, (3, 2), 100)
    vector, out = np.linspace(-1, 1, 100)[None] + 0j, np.empty((1, 100), complex)
    load_backend("native").couple(op.tables, dets, dets).multiply(vector, out, 0.0)
    assert_allclose(out[0], gpuci.matrix_elements(op, dets, dets) @ vector[0], atol=1e-11)


@pytest.mark.parametrize("size", [5, 300, 9001])
@pytest.mark.parametrize(("left", "right"), [(4, 4), (13, 6), (3, 9)])
def test_the_algebra_of_many_vectors(size, left, right):
    algebra, rng = load_backend("native").vectors(), np.random.default_rng(0)
    a, b, weights = (rng.normal(size=x) for x in ((left, size), (right, size), (right, left)))
    assert_allclose(algebra.overlaps(a, b), a @ b.T, rtol=0, atol=1e-11)
    algebra.combine(weights, a, b)
    assert_allclose(b, weights @ a, rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("irreps", [1, 4])
@pytest.mark.parametrize("threshold", [0.0, 0.2])
def test_tabulated_doubles_and_masked_counts(kind, irreps, threshold):
    """Long lists take shortcuts through blocks of one symmetry, here with accidental zeros."""
    norb, nelec = 12, (5, 0) if kind == "spinor" else (3, 2)
    h1, eri = (np.array(part) for part in random_arrays(norb, kind, np.random.default_rng(2)))
    pair = np.bitwise_xor.outer(*[np.arange(norb) % irreps] * 2)
    h1, eri = h1 * (pair == 0), eri * np.equal.outer(pair, pair) * (abs(eri) > 0.05)
    arrays = (h1, eri) if kind == "unrestricted" else (h1[0], eri[0])
    ints = gpuci.Integrals(
        *arrays, spinors=kind == "spinor", symmetry=4 if kind == "fourfold" else None
    )
    assert len(set(ints.tables.parities)) == irreps
    dets = random_list(norb, nelec, 1500)
    actual, expected = (
        gpuci.Hamiltonian(ints, dets, backend=backend).to_csr(threshold=threshold)
        for backend in ("native", "numpy")
    )
    assert_array_equal(actual.indices, expected.indices)
    assert_allclose(actual.data, expected.data, rtol=0, atol=1e-12)


def test_short_rows_of_a_long_list_are_sorted():
    bits = np.random.default_rng(0).random((300_000, 40)).argsort(axis=1)[:, :7].astype(np.uint64)
    strings = (np.uint64(1) << bits).sum(axis=1)
    dets = gpuci.Determinants(strings, np.zeros_like(strings), 40, unique=True)
    ints = gpuci.Integrals(np.eye(40, k=1) + np.eye(40, k=-1), np.zeros((820, 820)), core=1.0)
    matrix = gpuci.Hamiltonian(ints, dets, backend="native").to_csr()
    rows = np.arange(0, len(dets), 9000)
    expected = gpuci.matrix_elements(ints, dets[rows], dets, backend="native")
    assert matrix.nnz > len(dets)
    assert_array_equal(matrix[rows].indices, np.nonzero(expected)[1])
    assert_array_equal(matrix[rows].data, expected[expected != 0])


def test_rows_of_every_length_are_sorted():
    """Their lengths pass through every size of the sorting network, and beyond it."""
    ints, rng = random_integrals(14, (4, 4))[0], np.random.default_rng(0)
    bra = gpuci.excitation_space(gpuci.lowest_determinant(ints), level=0)
    near = gpuci.excitation_space(bra, level=2)
    near = near[rng.permutation(len(near))]
    expected = gpuci.matrix_elements(ints, bra, near, backend="numpy")[0]
    for length in [*range(1, 140), *range(140, 1100, 13), 256, 257, 512, 513, 1024, 1025]:
        rows = load_backend("native").couple(ints.tables, bra, near[:length])
        matrix = build_csr(rows, EntryFilter(ints.core))
        assert_array_equal(matrix.indices, np.arange(length))
        assert_allclose(matrix.data, expected[:length], rtol=0, atol=1e-12)


def test_rows_whose_sort_keys_would_pass_32_bits():
    """Beside a column of 23 bits, there is room for the positions of only 512 entries."""
    ints, ket = random_integrals(15, (5, 5))[0], gpuci.fci_space(15, (5, 5))[-(1 << 22) - 99 :]
    bra = ket[-1:]
    row = gpuci.matrix_elements(ints, bra, ket, backend="native")[0]
    rows, falling = load_backend("native").couple(ints.tables, bra, ket), -np.sort(-abs(row[:-1]))
    for entries in (500, 530, 1000):
        threshold = falling[entries - 2 : entries].mean()
        matrix = build_csr(rows, EntryFilter(ints.core, threshold))
        columns = np.append(np.flatnonzero(abs(row[:-1]) > threshold), len(ket) - 1)
        assert abs(len(columns) - entries) < 8  # Some magnitudes are equal.
        assert_array_equal(matrix.indices, columns)
        assert_allclose(matrix.data, row[columns], rtol=0, atol=1e-12)


@pytest.mark.parametrize("isa", built_instruction_sets())
def test_each_instruction_set_matches_the_oracles(isa):
    program = "from gpuci.backends.native.module import compiled; print(compiled().__name__)"
    assert run_python("-c", program, GPUCI_ISA=isa).strip() == f"gpuci._native_{isa}"
    files = [
        str(TESTS / "hamiltonian" / name) for name in ("test_elements.py", "test_hamiltonian.py")
    ]
    own = "rows_of_every_length_are_sorted", "the_algebra_of_many_vectors"
    own += ("half_of_a_hermitian_matrix_gives_its_products",)
    files += [f"{__file__}::test_{name}" for name in own]
    chosen = "native and not real_input and not 129"
    run_python("-m", "pytest", "-qx", "-pno:cacheprovider", *files, "-k", chosen, GPUCI_ISA=isa)


@pytest.mark.parametrize("threads", ["1", "3"])
def test_ctrl_c_stops_compiled_code_and_leaves_it_usable(threads):
    # The signal is sent at the first report of progress, and would otherwise surface at the end.
    program = """if True:
        import os, signal, threading, numpy as np, gpuci
        from gpuci.runtime import progress
        from support.problems import random_integrals
        ints, dets = random_integrals(13, (6, 6))[0], gpuci.fci_space(13, (6, 6))[:]
        signal.signal(signal.SIGINT, signal.default_int_handler)
        seen = []
        def listen(stage, fraction):
            if not seen:
                threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGINT)).start()
            seen.append(fraction)
        try:
            with progress.listening(listen):
                gpuci.Hamiltonian(ints, dets, backend="native") @ np.ones(len(dets))
        except KeyboardInterrupt:
            print(max(seen), gpuci.Hamiltonian(ints, dets[:3], backend="native").to_csr().nnz)
    """
    fraction, entries = run_python("-c", program, OMP_NUM_THREADS=threads).split()
    assert float(fraction) < 0.5
    assert entries == "9"


def test_a_forked_child_does_not_hang():
    program = """if True:
        import os, signal, gpuci
        from support.problems import random_integrals
        ints, dets = random_integrals(8, (3, 3))[0], gpuci.fci_space(8, (3, 3))[:]
        build = lambda: gpuci.Hamiltonian(ints, dets, backend="native").to_csr().nnz
        entries = build()
        if os.fork() == 0:
            signal.alarm(60)
            os._exit(build() != entries)
        print(os.wait()[1])
    """
    assert run_python("-c", program, OMP_NUM_THREADS="2").strip() == "0"


def test_an_array_in_another_order_is_refused():
    """A converted copy would be freed before the kernel read it."""
    basis = np.ones((3, 50))
    pairs = RitzPairs(basis, basis, np.ones((2, 3), order="F"), np.zeros(2), np.ones(2))
    with pytest.raises(ValueError, match="not C-contiguous"):
        load_backend("native").vectors().corrections(pairs, np.ones(50), np.empty((2, 50)))


@pytest.mark.skipif(not shutil.which("clang++"), reason="needs Clang")
@pytest.mark.parametrize("flags", [[], ["-march=native"]])
def test_clang_assumes_no_alignment_that_is_not_there(flags, tmp_path):
    source, program = TESTS / "backends/native_vectors.cpp", tmp_path / "program"
    options = ["-std=c++17", "-O1", "-Wno-psabi", "-I", TESTS.parent / "kernels", *flags]
    subprocess.run(["clang++", *options, source, "-o", program], check=True)
    subprocess.run([program], check=True)
