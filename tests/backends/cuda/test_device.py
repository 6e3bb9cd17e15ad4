"""Device arrays, devices, streams and memory."""

import contextlib
import gc

import cupy
import emulator
import ladder
import numpy as np
import pytest
from cupyx.scipy import sparse
from numpy.testing import assert_allclose, assert_array_equal
from support.problems import random_integrals, random_list

import gpuci

pytestmark = pytest.mark.cuda


either_space = pytest.mark.parametrize("problem", ["list", "product"], indirect=True)


@pytest.fixture
def problem(request):
    """(ints, dets, the matrix). They are new for each test, so nothing is on the device yet."""
    ints, dets = random_integrals(8, (3, 3))[0], random_list(8, (3, 3), 500)
    if getattr(request, "param", "list") == "product":
        strings = gpuci.fci_space(8, (3, 3)).alpha_strings
        dets = gpuci.product_space(strings[:25], strings[:20], 8)
    gc.collect()
    return ints, dets, gpuci.matrix_elements(ints, dets, dets, backend="numpy")


def assert_close(actual, expected):
    assert_allclose(cupy.asnumpy(actual), expected, rtol=0, atol=1e-12)


@either_space
def test_results_stay_on_the_device(problem):
    ints, dets, expected = problem
    H = gpuci.Hamiltonian(ints, dets, backend="cuda")
    pairs = gpuci.excitations(dets[:9], dets, on_device=True)
    for array, values in [
        (H.diagonal(on_device=True), expected.diagonal()),
        (H.to_dense(on_device=True), expected),
        (gpuci.matrix_elements(ints, dets[:9], dets, on_device=True), expected[:9]),
        (pairs.phase, gpuci.excitations(dets[:9], dets, backend="numpy").phase),
    ]:
        assert isinstance(array, cupy.ndarray)
        assert_close(array, values)
    matrix = H.to_csr(triangle="upper", on_device=True)
    assert sparse.issparse(matrix) and matrix.format == "csr" and matrix.has_canonical_format
    assert matrix.indices.dtype == matrix.indptr.dtype == np.int32
    assert_close(matrix.get().toarray(), np.triu(expected))


def test_on_device_needs_cuda(problem):
    with pytest.raises(gpuci.InputError, match='needs backend="cuda"'):
        gpuci.Hamiltonian(*problem[:2], backend="numpy").to_csr(on_device=True)
    with pytest.raises(gpuci.InputError, match='needs backend="cuda"'):
        gpuci.excitations(problem[1], problem[1], backend="numpy", on_device=True)


@pytest.mark.parametrize(
    "shape_it",
    [lambda x: x[:, 0], lambda x: x, lambda x: x[:, :0], lambda x: x.astype("f4")],
    ids=["strided", "block", "empty", "float32"],
)
def test_device_vectors_give_device_vectors(problem, shape_it):
    H = gpuci.Hamiltonian(*problem[:2], backend="cuda")
    x = shape_it(cupy.asarray(np.random.default_rng(0).normal(size=(500, 6))))
    product = H @ x
    assert isinstance(product, cupy.ndarray)
    assert_close(product, problem[2] @ x.get())
    assert_close((H.matvec if x.ndim == 1 else H.matmat)(x), problem[2] @ x.get())
    assert_close(gpuci.Hamiltonian(*problem[:2], backend="numpy") @ x, problem[2] @ x.get())


def test_inputs_move_once_and_device_vectors_not_at_all(problem):
    ints, dets, _ = problem
    H, vector = gpuci.Hamiltonian(ints, dets, backend="cuda"), cupy.asarray(np.ones(500))
    H @ vector
    with emulator.trace() as log:
        H @ vector
    assert not log.copies
    assert [launch.name for launch in log.launches] == ["gpuci::multiply_rows<double, 1, 1>"]
    with emulator.trace() as log:
        gpuci.matrix_elements(ints, dets, dets, on_device=True)
    assert not log.copies


def test_device_memory_is_released_with_its_owners():
    gc.collect()
    before = cupy.get_default_memory_pool().used_bytes()
    H = gpuci.Hamiltonian(
        random_integrals(6, (2, 2))[0], random_list(6, (2, 2), 99), backend="cuda"
    )
    H.to_csr()
    assert cupy.get_default_memory_pool().used_bytes() > before
    del H
    gc.collect()
    assert cupy.get_default_memory_pool().used_bytes() == before


@either_space
def test_memory_is_not_freed_under_a_queued_product(problem, monkeypatch):
    """The pool would give it to the stream that made it, which does not wait for the product's."""
    pool, in_use = cupy.get_default_memory_pool(), []
    H, vector = gpuci.Hamiltonian(*problem[:2], backend="cuda"), cupy.asarray(np.ones(500))
    H @ vector
    wait = cupy.cuda.runtime.deviceSynchronize
    monkeypatch.setattr(
        cupy.cuda.runtime, "deviceSynchronize", lambda: (wait(), in_use.append(pool.used_bytes()))
    )
    with cupy.cuda.Stream(non_blocking=True) as stream:
        product = H @ vector
        assert not in_use
        queued = pool.used_bytes()
        del H
        gc.collect()
        assert in_use[0] == queued > pool.used_bytes()
        stream.synchronize()
    assert_close(product, problem[2].sum(axis=1))


def every_operation(H, expected):
    assert_close(H.to_dense(), expected)
    assert_close(H.diagonal(), expected.diagonal())
    assert_close(H.to_csr().toarray(), expected)
    assert_close(H @ np.ones((500, 2)), expected @ np.ones((500, 2)))
    assert_allclose(gpuci.solve(H).energies, np.linalg.eigvalsh(expected)[:1], rtol=0, atol=1e-8)


_DELAY = cupy.RawKernel(
    """extern "C" __global__ void delay(double* x, long long steps) {
        double value = *x;
        for (long long k = 0; k < steps; ++k) value = value * value + 0.25;
        *x = value;
    }""",
    "delay",
)


def delay(milliseconds):
    """Keep the current stream of a GPU busy for roughly this long."""
    _DELAY((1,), (1,), (cupy.zeros(1), 0 if emulator.active() else int(2e5 * milliseconds)))


@either_space
def test_the_current_stream_gets_all_the_work(problem):
    """On a GPU each kernel is held up, so whatever does not wait for it reads stale memory."""
    gpuci.Hamiltonian(*problem[:2], backend="cuda")  # Starts CUDA.
    watched = emulator.trace() if emulator.active() else contextlib.nullcontext()
    stream = cupy.cuda.Stream(non_blocking=True)
    with stream, ladder.launches(before=lambda: delay(1)), watched as log:
        every_operation(gpuci.Hamiltonian(*problem[:2], backend="cuda"), problem[2])
        dets, vector = problem[1], problem[2][0]
        for work in (
            lambda backend: gpuci.rdm12(dets, vector, backend=backend)[1],
            lambda backend: gpuci.select(problem[0], epsilon=0.3, backend=backend).energies,
        ):
            assert_allclose(work("cuda"), work("native"), rtol=0, atol=1e-8)
    assert not log or {work.stream for work in log.launches + log.copies} == {stream.ptr}


@either_space
def test_a_product_does_not_wait_for_the_device(problem, monkeypatch):
    monkeypatch.setattr("gpuci.hamiltonian.product._SMALLEST_INSPECTED", 0)
    H, vector = gpuci.Hamiltonian(*problem[:2], backend="cuda"), cupy.asarray(np.ones(500))
    H @ vector
    watched = emulator.trace() if emulator.active() else contextlib.nullcontext()
    with watched as log:
        delay(500)
        product = H @ vector
    assert log.waits == len(log.copies) == 0 if log else not cupy.cuda.get_current_stream().done
    assert_close(product, problem[2].sum(axis=1))


@either_space
def test_a_hamiltonian_stays_on_the_device_that_it_was_made_on(problem):
    last = cupy.cuda.runtime.getDeviceCount() - 1
    gpuci.Hamiltonian(*problem[:2], backend="cuda").diagonal()  # Device 0 has its own copies.
    with cupy.cuda.Device(last):
        H = gpuci.Hamiltonian(*problem[:2], backend="cuda")
    product = H @ cupy.asarray(np.ones(500))
    assert product.device.id == last
    assert_close(product, problem[2].sum(axis=1))
    assert H.to_csr(on_device=True).data.device.id == last
    with emulator.trace() as log:
        every_operation(H, problem[2])
    assert {work.device for work in log.launches + log.copies} == {last}
    assert cupy.cuda.runtime.getDevice() == 0


@pytest.fixture(scope="module")
def large():
    """A matrix of 12 MB, with an index under 1 MB."""
    ints, dets = random_integrals(8, (3, 3))[0], random_list(8, (3, 3), 3136)
    return ints, dets, gpuci.Hamiltonian(ints, dets, backend="native").to_csr()


def test_a_matrix_larger_than_the_device_is_streamed(large):
    ints, dets, expected = large
    with emulator.memory_limit(expected.data.nbytes // 2):
        H = gpuci.Hamiltonian(ints, dets, backend="cuda")
        matrix = H.to_csr()
        block = gpuci.matrix_elements(ints, dets[:300], dets, backend="cuda")
        pairs = gpuci.excitations(dets[:600], dets, backend="cuda")
        with pytest.raises(gpuci.TooLargeError, match=r"needs 11\.9 MB of GPU memory.*matrix-free"):
            H.to_csr(on_device=True)
    assert_array_equal(matrix.indices, expected.indices)
    assert_close(matrix.data, expected.data)
    assert_close(block, expected[:300].toarray())
    assert_array_equal(pairs.level, gpuci.excitations(dets[:600], dets, backend="native").level)


@pytest.mark.parametrize("free", [0, 30_000, 70_000, 110_000, 200_000])
def test_running_out_of_memory_is_clear_and_harmless(problem, free):
    ints, dets, expected = problem
    H, block = gpuci.Hamiltonian(ints, dets, backend="cuda"), np.ones((500, 30))
    with emulator.memory_limit(free), pytest.raises(gpuci.TooLargeError, match=r"GPU.*memory"):
        H @ block
    assert_close(H @ block[:, 0], expected.sum(axis=1))


def test_a_sort_that_runs_out_of_memory(problem, monkeypatch):
    def fail(*_, **__):
        raise MemoryError("std::bad_alloc")

    monkeypatch.setattr(cupy.cuda.thrust, "argsort", fail)
    with pytest.raises(gpuci.TooLargeError, match="GPU ran out of memory"):
        gpuci.Hamiltonian(*problem[:2], backend="cuda").to_csr()


def test_a_limit_on_the_pool_is_respected(problem):
    pool, H = cupy.get_default_memory_pool(), gpuci.Hamiltonian(*problem[:2], backend="cuda")
    pool.free_all_blocks()
    pool.set_limit(pool.total_bytes() + problem[2].nbytes // 2)
    try:
        assert_close(H.to_dense(), problem[2])
        with pytest.raises(gpuci.TooLargeError, match="of GPU memory"):
            H.to_dense(on_device=True)
    finally:
        pool.set_limit(0)
