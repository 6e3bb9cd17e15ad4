"""CuPy's own kernels, libraries and memory on the emulator."""

import threading

import cupy
import emulator
import numpy as np
import pytest
import scipy.sparse
from toys import emulated

pytestmark = pytest.mark.cuda


@pytest.mark.parametrize(
    "expression",
    [
        "a * 2 - xp.sqrt(abs(a))",
        "z / z[0].conj()",
        "xp.sin(a * 1e9)",
        "xp.exp(a)",
        "k // -7",
        "k.astype('i1').astype('f4')",
        "(a * 99).astype('i2')",
        "a.sum(axis=0)",
        "a.argmin(axis=1)",
        "xp.linalg.norm(z, axis=1)",
        "xp.cumsum(k)",
        "k[k > 20]",
        "a[k[:9] % 37]",
        "xp.concatenate([a.T.copy(), a.T])",
        "a @ a.T",
        "a.T @ a[:, 0]",
        "z.conj().T @ z[:, :5]",
        "a[:36].reshape(4, 9, 53) @ a[:8].reshape(4, 53, 2)",
        "xp.vdot(z[0], z[1])",
        "xp.sort(a, axis=0)",
        "xp.argsort(a[0])",
        "xp.lexsort(k.reshape(3, -1))",
        "xp.searchsorted(xp.unique(k), k)",
    ],
)
def test_cupy_matches_numpy(rng, expression):
    a = rng.normal(size=(37, 53))
    host = {"a": a, "z": a + 1j * a[::-1], "k": rng.integers(-200, 200, 3000)}
    device = {name: cupy.asarray(value) for name, value in host.items()}
    actual, expected = (
        eval(expression, {"xp": cupy, **device}),
        eval(expression, {"xp": np, **host}),
    )
    np.testing.assert_allclose(actual.get(), expected, rtol=1e-13, atol=1e-13, strict=True)


def test_blas_by_name(rng):
    from cupy import cublas

    a, x = rng.normal(size=(5, 7)) + 1j * rng.normal(size=(5, 7)), rng.normal(size=5) * 1j
    y = cupy.asarray(np.ones(7, complex))
    cublas.gemv("H", 2.0, cupy.asarray(np.asfortranarray(a)), cupy.asarray(x), 3.0, y)
    np.testing.assert_allclose(y.get(), 2 * a.conj().T @ x + 3)
    np.testing.assert_allclose(cublas.dotc(y, y).get(), np.vdot(y.get(), y.get()))


def test_sparse_matrix_round_trip():
    import cupyx.scipy.sparse

    host = scipy.sparse.random(30, 40, 0.2, "csr", random_state=1)
    arrays = tuple(cupy.asarray(array) for array in (host.data, host.indices, host.indptr))
    matrix = cupyx.scipy.sparse.csr_matrix(arrays, shape=host.shape)
    assert matrix.has_canonical_format
    np.testing.assert_array_equal(matrix.get().toarray(), host.toarray())
    if emulator.active():
        with pytest.raises(RuntimeError, match="the emulator has no cuSPARSE"):
            matrix.toarray()


@emulated
def test_out_of_memory_is_real_and_recoverable():
    with emulator.memory_limit(1 << 20):
        assert cupy.cuda.runtime.memGetInfo()[0] == 1 << 20
        held = cupy.empty(3 << 18, np.uint8)
        assert cupy.cuda.runtime.memGetInfo()[0] == 1 << 18
        with pytest.raises(cupy.cuda.memory.OutOfMemoryError):
            cupy.empty(7 << 17, np.uint8)
        del held
        assert not cupy.zeros(7 << 17, np.uint8).get().any()


def test_another_thread_reuses_the_pool():
    cupy.zeros(500)
    results = []
    thread = threading.Thread(target=lambda: results.append(cupy.zeros(500).get()))
    thread.start()
    thread.join()
    np.testing.assert_array_equal(results, np.zeros((1, 500)))
