"""How device and page-locked memory are counted, and what happens when they run short."""

import cupy
import emulator
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.problems import random_integrals, random_list

import gpuci
from gpuci.backends import load_backend
from gpuci.backends.cuda import transfers
from gpuci.solver import Request, lowest_states

pytestmark = pytest.mark.cuda


def test_the_free_part_of_a_split_block_is_not_counted():
    backend = load_backend("cuda")
    with emulator.memory_limit(1 << 20):
        cupy.empty(3 << 18, np.uint8)  # It returns to the pool at once,
        splinter = cupy.empty(512, np.uint8)  # and this keeps the pool from releasing it.
        available = backend.available_memory(np.inf)
        assert available == 1 << 18 and cupy.empty(available, np.uint8).size
        del splinter
        assert backend.available_memory(np.inf) == 1 << 20


def assert_more_memory_never_hurts(ints, dets, sizes, nroots, **options):
    """A few steps allocate all that a solve needs."""
    guess = np.eye(nroots, len(dets))
    request = Request(nroots=nroots, guess=guess, search=False, max_iterations=4)
    exact = gpuci.solve(gpuci.Hamiltonian(ints, dets, backend="native")).energies[0]
    first = np.linalg.eigvalsh(gpuci.matrix_elements(ints, dets[:nroots], dets[:nroots]))[0]

    def solves_with(free):
        with emulator.memory_limit(free, **options):
            try:
                result = lowest_states(gpuci.Hamiltonian(ints, dets[:], backend="cuda"), request)
            except gpuci.TooLargeError as error:
                assert "GPU" in str(error)
                return False
        assert exact - 1e-9 <= result.energies[0] < first
        return True

    assert solves_with(sizes[-1])  # This also loads the kernels.
    outcomes = [solves_with(free) for free in sizes]
    assert outcomes == sorted(outcomes) and not outcomes[0], dict(zip(sizes, outcomes, strict=True))


def test_a_stored_matrix_never_crowds_out_the_subspace():
    """The index, the matrix and the subspace are of one size, so a plan that omits any fails."""
    ints, dets = random_integrals(9, (4, 4))[0], random_list(9, (4, 4), 1200)
    assert_more_memory_never_hurts(ints, dets, range(1_000_000, 3_000_001, 250_000), nroots=12)


@pytest.mark.whole_device
def test_more_memory_never_hurts_on_a_device_that_is_really_full():
    if emulator.active():
        norb, count, sizes = 8, 600, range(100_000, 1_000_001, 300_000)
    else:
        norb, count, sizes = 16, 200_000, [int(2e7 * 1.25**k) for k in range(22)]
    ints, dets = random_integrals(norb, (3, 3))[0], random_list(norb, (3, 3), count)
    assert_more_memory_never_hurts(ints, dets, sizes, nroots=4, ballast=True)


def test_the_density_of_a_lopsided_product_space_takes_little_memory(rng, monkeypatch):
    monkeypatch.setattr("gpuci.backends.cuda.density._TABLE_ENTRIES", 1 << 16)
    strings = np.unique((1 << rng.random((3000, 20)).argsort()[:, :4]).sum(axis=1))
    space = gpuci.product_space([1, 2], strings, 20)
    vector = rng.normal(size=len(space))
    with emulator.memory_limit(4 * 20**2 * len(strings)):  # A table of every string and pair.
        found = gpuci.rdm12(space, vector, backend="cuda")[1]
    assert found == pytest.approx(gpuci.rdm12(space, vector, backend="native")[1], abs=1e-9)


@pytest.mark.parametrize(
    "shaped",
    [lambda x: x, lambda x: x.T, lambda x: x[::2], lambda x: x.astype(">f8"), lambda x: x + 1j],
    ids=["rows", "columns", "strided", "big-endian", "complex"],
)
def test_large_arrays_cross_in_pieces(monkeypatch, rng, shaped):
    transfers._buffers()  # They are made once, and must have their usual size.
    monkeypatch.setattr(transfers, "BUFFER_BYTES", 300_001)
    monkeypatch.setattr(transfers, "_THREAD_BYTES", 70_000)
    backend, array = load_backend("cuda"), shaped(rng.normal(size=(701, 503)))
    moved = backend.to_device(array)
    assert_array_equal(moved.get(), array)
    assert_array_equal(backend.to_host(moved), array)
    assert_array_equal(backend.to_host(moved, np.empty(moved.shape, moved.dtype)), array)
    assert backend.to_host(moved).flags.f_contiguous == array.flags.f_contiguous


def test_page_locked_memory_does_not_grow_with_an_upload():
    backend, pool = load_backend("cuda"), cupy.get_default_pinned_memory_pool()
    backend.to_device(np.ones(1 << 20))
    pool.free_all_blocks()
    before = emulator.pinned_bytes()
    backend.to_device(np.ones(9 << 20))
    cupy.cuda.Device().synchronize()
    cupy.cuda.alloc_pinned_memory(0)  # CuPy now takes back the buffers of finished copies.
    assert emulator.pinned_bytes() <= before and pool.n_free_blocks() == 0
