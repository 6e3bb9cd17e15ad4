"""The sparse traversal on the device: its hard sizes, its order and its cost."""

import cupy
import emulator
import ladder
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.problems import embedded_integrals, random_integrals, random_list

import gpuci
from gpuci.backends.cuda import coupling, neighbours
from gpuci.backends.protocol import EntryFilter
from gpuci.hamiltonian import operator_of

pytestmark = pytest.mark.cuda


def csr(ints, dets, backend="cuda"):
    return gpuci.Hamiltonian(ints, dets, backend=backend).to_csr()


def assert_same_matrix(actual, expected, tolerance=1e-12):
    assert_array_equal(actual.indptr, expected.indptr)
    assert_array_equal(actual.indices, expected.indices)
    assert_allclose(actual.data, expected.data, rtol=0, atol=tolerance)


def scattered_strings(norb, electrons, count):
    """Distinct random strings, of which few are coupled."""
    orbitals = np.random.default_rng(0).random((count + count // 50, norb)).argsort()[:, :electrons]
    strings = np.unique((np.uint64(1) << orbitals.astype(np.uint64)).sum(axis=1))
    return np.random.default_rng(1).permutation(strings)[:count]


@pytest.fixture(scope="module")
def problem():
    return random_integrals(8, (3, 3))[0], random_list(8, (3, 3), 300)


def test_results_do_not_depend_on_scheduling_passes_or_row_blocks(problem, monkeypatch):
    vector = np.random.default_rng(0).normal(size=300)
    H = gpuci.Hamiltonian(*problem, backend="cuda")
    matrix, product = H.to_csr(), H @ vector
    assert_same_matrix(matrix, csr(*problem, "numpy"))
    monkeypatch.setattr(neighbours, "_PASS_PARENTS", 1000)
    monkeypatch.setattr(coupling, "_BLOCK_ENTRIES", 999)
    monkeypatch.setattr(coupling, "_COUNTED_ROWS", 77)
    with emulator.reversed_order():
        H = gpuci.Hamiltonian(*problem, backend="cuda")
        assert_same_matrix(H.to_csr(), matrix, tolerance=0)
        assert_array_equal(H @ vector, product)


@pytest.mark.parametrize("norb", [8, 65])
def test_parents_with_one_hash_are_told_apart(monkeypatch, norb):
    """Any two different parents that get one key make the pass start again."""
    orbitals = [0, 1, 2, norb - 1]
    ints = embedded_integrals(norb, orbitals, (2, 1))[0]
    dets = random_list(norb, (2, 1), 24, orbitals=orbitals)
    original, seeds = neighbours.Neighbours._parent_keys, []

    def colliding(self, current):
        keys, sources = original(self, current)
        seeds.append(current.seed)
        if len(seeds) == 1:
            keys = keys.get()
            keys[keys == keys[first]] = keys[second]
        return cupy.asarray(keys), sources

    expected = csr(ints, dets, "numpy")
    monkeypatch.setattr(neighbours.Neighbours, "_parent_keys", colliding)
    for first, second in [(0, 1), (0, 2), (0, 3), (3, 4), (4, 5)]:  # noqa: B007
        seeds.clear()
        assert_same_matrix(csr(ints, dets), expected)
        assert seeds == [1, 2]


@pytest.mark.parametrize("count", [1, 31, 32, 33, 257])
def test_partial_warps_and_tiles_under_the_sanitizers(count):
    ints, dets = random_integrals(9, (5, 4))[0], random_list(9, (5, 4), count, orbitals=range(7))
    block = np.random.default_rng(0).normal(size=(count, 2))
    expected = gpuci.matrix_elements(ints, dets, dets, backend="numpy")
    with emulator.capture_launches() as captures:
        H = gpuci.Hamiltonian(ints, dets, backend="cuda")
        assert_allclose(H.to_dense(), expected, rtol=0, atol=1e-12)
        if count < 257:
            assert_allclose(H.to_csr().toarray(), expected, rtol=0, atol=1e-12)
            assert_allclose(H @ block, expected @ block, rtol=0, atol=1e-12)
    ladder.replay(captures)


@pytest.mark.parametrize("count", [2, 33, 256, 257, 513, 1100])
def test_rows_of_any_length_are_sorted(count):
    """With one electron of each spin, every determinant couples to every other."""
    ints, dets = random_integrals(34, (1, 1))[0], random_list(34, (1, 1), count)
    ours, theirs = (
        gpuci.sparse_elements(ints, dets[:2], dets, backend=x) for x in ("cuda", "numpy")
    )
    assert ours.nnz == 2 * count
    assert_same_matrix(ours, theirs)


def test_more_strings_than_a_grid_dimension_holds():
    ints, strings = random_integrals(36, (9, 0), "restricted")[0], scattered_strings(36, 9, 66_000)
    ints = gpuci.Integrals(ints.h1, np.zeros((666, 666)))  # Singles alone keep the test quick.
    dets = gpuci.Determinants(strings, np.zeros_like(strings), 36)
    vector = np.random.default_rng(0).normal(size=len(dets))
    ours, theirs = (gpuci.Hamiltonian(ints, dets, backend=name) for name in ("cuda", "native"))
    assert_allclose(ours @ vector, theirs @ vector, rtol=0, atol=1e-11)
    levels = [gpuci.excitations(dets, dets[:1], backend=name).level for name in ("cuda", "numpy")]
    assert_array_equal(*levels)


def test_the_longest_strings_fit_a_tile():
    rng = np.random.default_rng(0)
    occupied = [[rng.choice(32767, 40, replace=False) for _ in range(5)] for _ in range(2)]
    dets = gpuci.Determinants.from_occupations(*occupied, 32767)
    ours, theirs = (gpuci.excitations(dets, dets, backend=name) for name in ("cuda", "native"))
    assert_array_equal(ours.level, theirs.level)
    assert_array_equal(ours.phase, theirs.phase)


def displaced(array, offset):
    """An array whose element `offset` is the first of `array`; it owns nothing."""
    address, size = array.data.ptr - offset * array.itemsize, (offset + len(array)) * array.itemsize
    memory = cupy.cuda.UnownedMemory(address, size, array, array.device.id)
    return cupy.ndarray(offset + len(array), array.dtype, cupy.cuda.MemoryPointer(memory, 0))


def test_offsets_past_32_bits(problem):
    """No machine that runs the tests holds 2³² entries, so the arrays are shifted instead."""
    H, offset = gpuci.Hamiltonian(*problem, backend="cuda"), 2**32 + 2**31
    vector = cupy.asarray(np.random.default_rng(0).normal(size=(1, 300)))
    expected = csr(*problem, "numpy") @ vector.get()[0]
    index, stored = operator_of(H).coupling.index, operator_of(H).coupling.store(EntryFilter())
    index.starts = cupy.asarray(index.starts.get() + offset)
    index.members = displaced(index.members, offset)
    stored.indptr = cupy.asarray(stored.indptr.get() + offset)
    stored.indices, stored.data = displaced(stored.indices, offset), displaced(stored.data, offset)
    for multiplier in (operator_of(H).coupling, stored):
        out = cupy.empty_like(vector)
        multiplier.multiply(vector, out, problem[0].core)
        assert_allclose(out.get()[0], expected, rtol=0, atol=1e-12)


def test_work_follows_the_entries_and_not_the_pairs():
    """Few of these are coupled. They share their β string, so a scan of that group is quadratic."""
    ints, costs = random_integrals(32, (16, 0))[0], []
    for count in (250, 4000):
        strings = scattered_strings(32, 16, count)
        with emulator.trace() as log:
            matrix = csr(ints, gpuci.Determinants(strings, np.zeros_like(strings), 32))
        assert matrix.nnz < 2 * count
        costs.append(sum(c.instructions for c in log.counters().values()) / count)
    assert costs[1] < 1.15 * costs[0]


def test_symmetry_and_lattices_shorten_the_traversal():
    def visits(ints, dets):
        H = gpuci.Hamiltonian(ints, dets, backend="cuda")
        assert_same_matrix(H.to_csr(), csr(ints, dets, "numpy"))
        index = operator_of(H).coupling.index
        cliques = index.cliques.get()
        return np.diff(index.starts.get())[cliques[cliques >= 0]].sum()

    general, dets = random_integrals(8, (3, 3))[0], random_list(8, (3, 3), 900)
    p = np.arange(8) % 4
    allowed = (p[:, None] ^ p)[:, :, None, None] == p[:, None] ^ p
    symmetric = gpuci.Integrals(general.h1 * (p[:, None] == p), general.eri * allowed)
    most = visits(general, dets)
    assert visits(symmetric, dets) < most / 2
    assert visits(gpuci.hubbard(8, u=4), dets) < most / 4


def test_lanes_are_busy_and_reads_coalesced():
    ints = random_integrals(10, (3, 3))[0]
    dets = gpuci.excitation_space(gpuci.lowest_determinant(ints), level=2)
    H = gpuci.Hamiltonian(ints, dets, backend="cuda")
    vector = cupy.asarray(np.ones((1, len(dets))))
    with emulator.trace() as log:
        H @ vector[0]
        H.to_csr(on_device=True)
        operator_of(H).coupling.store(EntryFilter()).multiply(vector, cupy.empty_like(vector), 0.0)
        gpuci.matrix_elements(ints, dets[::4], dets, backend="cuda")
        gpuci.excitations(dets[::4], dets, backend="cuda")
    hot = {name: c for name, c in log.counters().items() if ladder.instances()[name][0].hot}
    assert len(hot) == 7
    for name, counted in hot.items():
        assert counted.active_lane_share > 0.5, name  # A thread that loops alone gives 0.03.
        assert counted.sectors_per_load < 16, name  # Scattered reads give 32.
