"""How device and page-locked memory are counted, and what happens when they run short."""

import cupy
import emulator
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from problems import random_integrals, random_list

import gpuci
from gpuci.backends import load_backend
from gpuci.backends.cuda import transfers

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


def solves_with(free, ints, dets, energy, **options):
    with emulator.memory_limit(free, **options):
        try:
            result = gpuci.solve(gpuci.Hamiltonian(ints, dets[:], backend="cuda"), tol=1e-4)
        except gpuci.TooLargeError as error:
            assert "GPU" in str(error)
            return False
    assert result.energies[0] == pytest.approx(energy, abs=1e-6)
    return True


def assert_more_memory_never_hurts(ints, dets, sizes, **options):
    energy = gpuci.solve(gpuci.Hamiltonian(ints, dets, backend="native")).energies[0]
    assert solves_with(sizes[-1], ints, dets, energy, **options)  # This also loads the kernels.
    outcomes = [solves_with(free, ints, dets, energy, **options) for free in sizes]
    assert outcomes == sorted(outcomes) and not outcomes[0], dict(zip(sizes, outcomes, strict=True))


def test_a_stored_matrix_never_crowds_out_the_subspace():
    """The index of this list is as large as its matrix, so a plan that omits it fails."""
    ints, dets = random_integrals(12, (5, 5))[0], random_list(12, (5, 5), 2500)
    assert_more_memory_never_hurts(ints, dets, range(400_000, 3_000_001, 200_000))


@pytest.mark.whole_device
def test_more_memory_never_hurts_on_a_device_that_is_really_full():
    if emulator.active():
        norb, count, sizes = 8, 600, range(100_000, 1_000_001, 300_000)
    else:
        norb, count, sizes = 16, 200_000, [int(2e7 * 1.25**k) for k in range(20)]
    ints, dets = random_integrals(norb, (3, 3))[0], random_list(norb, (3, 3), count)
    assert_more_memory_never_hurts(ints, dets, sizes, ballast=True)


@pytest.mark.parametrize(
    "shaped",
    [lambda x: x, lambda x: x.T, lambda x: x[::2], lambda x: x.astype(">f8"), lambda x: x + 1j],
    ids=["rows", "columns", "strided", "big-endian", "complex"],
)
def test_large_arrays_cross_in_pieces(monkeypatch, rng, shaped):
    monkeypatch.setattr(transfers, "BUFFER_BYTES", 300_001)
    monkeypatch.setattr(transfers, "_THREAD_BYTES", 70_000)
    monkeypatch.setattr(transfers, "_staging", [])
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
