"""The emulator's own tests: toy kernels against NumPy, and planted bugs that it must catch."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import emulator
import numpy as np
import pytest
import scipy.sparse
from emulator import installation, program, sanitized

emulator.install()
cupy = pytest.importorskip("cupy")
DriverError = cupy.cuda.driver.CUDADriverError

pytestmark = pytest.mark.cuda
emulated = pytest.mark.skipif(not emulator.active(), reason="needs the emulated device")

HERE = Path(__file__).parent
TOYS, BUGS = ((HERE / name).read_text() for name in ("toy_kernels.cu", "planted_bugs.cu"))
OPTIONS, TEMPLATES = ("-std=c++17",), ("powers<double, 2>", "powers<Complex, 3>")
toys = cupy.RawModule(code=TOYS, options=OPTIONS, name_expressions=TEMPLATES)
bugs = cupy.RawModule(code=BUGS)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def launch(name, grid, block, *arguments, module=toys, **options):
    arguments = [np.int32(a) if isinstance(a, int) else a for a in arguments]
    shapes = (shape if isinstance(shape, tuple) else (shape,) for shape in (grid, block))
    module.get_function(name)(*shapes, tuple(arguments), **options)


def mask_of(flags):
    return sum(int(bool(flag)) << lane for lane, flag in enumerate(flags))


# Correct kernels: the PTX run is compared with NumPy, and the source with the PTX run.


@pytest.mark.parametrize(("name", "exponent"), [(TEMPLATES[0], 2), (TEMPLATES[1], 3)])
def test_templates_structs_and_calls(rng, name, exponent):
    values = rng.normal(size=140) + (1j * rng.normal(size=140) if "Complex" in name else 0)
    data, out = cupy.asarray(values), cupy.empty(70, values.dtype)
    view = np.array([(data[1:].data.ptr, 70, 2)], np.dtype("u8,i4,i2", align=True))
    with emulator.record_launches() as captures:
        launch(name, 2, 48, view, out)
    np.testing.assert_allclose(out.get(), values[1::2] ** exponent, rtol=1e-14)
    assert [capture.name for capture in captures] == [name] * emulator.active()


def test_local_arrays_constants_and_vector_loads(rng):
    text = emulator.compile_ptx(TOYS, options=OPTIONS, names=TEMPLATES)
    assert all(word in text for word in ("ld.local", "ld.const", "ld.global.v4", "call.uni"))
    values, out = rng.integers(-99, 99, (50, 4), np.int32), cupy.empty(50, np.int32)
    with emulator.record_launches():
        launch("sorted_dot", 1, 64, cupy.asarray(values), out, 50)
    expected = np.sort(values) * [1, -10, 100, -1000]
    assert out.get().tolist() == [expected[i, i % 4] for i in range(50)]


@pytest.mark.parametrize("threads", [1, 32, 1024])
def test_dynamic_shared_memory(rng, threads):
    values, out = rng.normal(size=(3, threads)), cupy.empty(3)
    with emulator.record_launches():
        arguments = cupy.asarray(values), out, values.size
        launch("block_sums", 3, threads, *arguments, shared_mem=8 * threads)
    np.testing.assert_allclose(out.get(), values.sum(axis=1), atol=1e-12)


def test_static_shared_memory_in_two_dimensions(rng):
    values, out = rng.integers(0, 999, (13, 21), np.int32), cupy.empty((21, 13), np.int32)
    with emulator.record_launches(), emulator.reversed_order():
        launch("transpose", (3, 2), (8, 8), cupy.asarray(values), out, 13, 21)
    np.testing.assert_array_equal(out.get(), values.T)


def test_shuffles_votes_and_matches(rng):
    values, out = rng.integers(0, 2**30, 64), cupy.empty((64, 14), np.int64)
    with emulator.record_launches():
        launch("collectives", 1, 64, cupy.asarray(values), out)
    for thread, row in enumerate(out.get().tolist()):
        second, lane = divmod(thread, 32)
        v = values.reshape(2, 32)[second]
        shuffles = [
            lane // 8 * 8 + 3,
            lane - 3 * (lane % 16 >= 3),
            lane + 5 * (lane < 27),
            lane ^ 6,
        ]
        assert row[:4] == v[shuffles].tolist()
        assert row[4:7] == [mask_of(v & 1), second, 1 - second]
        assert row[7:10] == [mask_of(v % 3 == v[lane] % 3), (2**32 - 1) * (1 - second), 1 - second]
        assert row[10] == (mask_of(v[:16] & 2) if lane < 16 else v[31])
        assert row[11:] == [(values & 1).sum(), 1, 0]


def test_bit_intrinsics(rng):
    values = [0, 1, 2**63, 2**64 - 1, *rng.integers(0, 2**64, 30, np.uint64).tolist()]
    out = cupy.empty((34, 9), np.uint64)
    with emulator.record_launches():
        launch("bit_tricks", 1, 64, cupy.asarray(np.array(values, np.uint64)), out, 34)
    for v, row in zip(values, out.get().tolist(), strict=True):
        low, octets = [k for k in range(32) if v >> k & 1], v.to_bytes(8, "little")
        assert row[:4] == [v.bit_count(), len(low), (v & -v).bit_length(), 64 - v.bit_length()]
        assert row[4:7] == [int(f"{v:064b}"[::-1], 2), v * v >> 64, [*low, *[2**32 - 1] * 3][2]]
        permuted = int.from_bytes(bytes(octets[k] for k in (7, 6, 1, 0)), "little")
        assert row[7:] == [v >> 13 & 0xFFFFFFFF, permuted]


def test_atomics(rng):
    values = rng.integers(-999, 999, 300, np.int32)
    counts, extremes = cupy.zeros(16, np.uint64), cupy.zeros(3, np.int32)
    with emulator.record_launches():
        launch("histogram", 5, 64, cupy.asarray(values), counts, extremes, 300)
    np.testing.assert_array_equal(counts.get(), np.bincount(values & 15))
    assert extremes.get().tolist() == [values.min(), values.max(), np.bitwise_xor.reduce(values)]


@pytest.mark.parametrize("n", [1, 31, 32, 33, 200])
def test_ballot_compaction(rng, n):
    strings = rng.integers(0, 2**12, n, np.uint64) << np.uint64(26)
    expected = scipy.sparse.csr_array(np.bitwise_count(strings[:, None] ^ strings) <= 4)
    starts, found = cupy.asarray(expected.indptr.astype(np.int64)), cupy.empty(expected.nnz, "i4")
    with emulator.record_launches():
        launch("neighbours", -(-n // 4), 128, cupy.asarray(strings), n, starts, found)
    np.testing.assert_array_equal(found.get(), expected.indices)


def test_syncwarp_from_two_branches_in_a_partial_warp():
    out = cupy.empty((38, 2), np.int32)
    with emulator.record_launches():
        launch("partial_warp", 1, 38, out, shared_mem=8 * 38)
    expected = [[t - 1 if t % 2 else -3 * (t + 1), 32 if t < 32 else 6] for t in range(38)]
    assert out.get().tolist() == expected


def tangled(x):
    for turn in range(40):
        if x % 7 == 0 and (x := (x + 1) % 2**32) % 2:
            continue
        rest = x & 0xFF
        while rest % 11:
            x = (x * 5 + rest) % 2**32
            if x % 101 == 0:
                return turn
            rest &= rest - 1
        x = (x // 3, x ^ x >> 9, x + 77, x + 77)[x % 4] % 2**32
    return x


def test_divergent_control_flow(rng):
    values, out = rng.integers(0, 2**32, 256, np.uint32), cupy.empty(256, np.uint32)
    with emulator.record_launches():
        launch("tangled", 1, 256, cupy.asarray(values), out)
    assert out.get().tolist() == [tangled(x) for x in values.tolist()]


@emulated
def test_recording_options_and_each_order():
    counter, tickets = cupy.zeros(1, np.int32), cupy.empty(128, np.int32)
    with emulator.record_launches(per_kernel=1, unordered=["take_tickets"]) as captures:
        for _ in range(3):
            launch("take_tickets", 2, 64, counter, tickets)
    (capture,) = captures
    with pytest.raises(emulator.ReplayError, match="depends on thread order"):
        emulator.replay(captures)
    with sanitized.SanitizedProgram(capture.source, capture.siblings) as host:
        orders = ("forward", "reversed", 1, 1, 2)
        runs = [np.frombuffer(host.run(capture, order)[1], np.int32).tolist() for order in orders]
    assert runs[0] == runs[1][::-1] == sorted(runs[2]) == list(range(128))
    assert runs[0] != runs[2] == runs[3] != runs[4]
    with pytest.raises(emulator.ReplayError, match="nothing was"), emulator.record_launches():
        counter.fill(0)


@emulated
def test_portable_context_switch(monkeypatch):
    monkeypatch.setenv("SIMT_UCONTEXT", "1")
    source = """extern "C" __global__ void mirror(int* out) {
        __shared__ int tile[64];
        tile[threadIdx.x] = threadIdx.x;
        __syncthreads();
        out[threadIdx.x] = tile[63 - threadIdx.x];
    }"""
    out = cupy.empty(64, np.int32)
    with emulator.record_launches():
        cupy.RawKernel(source, "mirror")((1,), (64,), (out,))
    assert out.get().tolist() == list(range(63, -1, -1))


# Planted bugs.


def launch_bug(name):
    arrays = cupy.asarray(np.arange(60, dtype=np.int32)), cupy.zeros(60, np.int32)
    launch(name, 1, 64, *arrays, 60, module=bugs, shared_mem=240)


@emulated
@pytest.mark.parametrize(
    ("name", "in_ptx", "in_source"),
    [
        ("missing_barrier", None, "depends on thread order"),
        ("missing_syncwarp", None, "depends on thread order"),
        ("unguarded_read", "offset 240 of a 240-byte allocation", "heap-buffer-overflow"),
        ("unguarded_write", "thread 60: out of bounds", "heap-buffer-overflow"),
        ("unused_read", None, "heap-buffer-overflow"),
        ("static_overrun", "240-byte shared array", "index 60 out of bounds"),
        ("dynamic_overrun", "240-byte shared array", "use-after-poison"),
        ("misaligned", "MISALIGNED_ADDRESS", "misaligned address"),
        ("wide_shift", None, "shift exponent 64"),
        ("signed_overflow", None, "signed integer overflow"),
        ("exit_before_barrier", None, "divergent barrier: exited"),
        ("two_barriers", "divergent barrier", "divergent barrier: at line"),
        ("deadlock", "deadlock", "deadlock"),
        ("wrong_mask", "not in its own mask", "not in its own mask"),
        ("lost_update", None, "source and PTX disagree"),
        ("two_writers", None, "depends on thread order"),
    ],
)
def test_planted_bug_is_caught(name, in_ptx, in_source):
    with pytest.raises(emulator.ReplayError, match=in_source), emulator.record_launches():
        if in_ptx:
            with pytest.raises(DriverError, match=in_ptx):
                launch_bug(name)
        else:
            launch_bug(name)


@emulated
def test_replay_allows_rounding_and_no_more(rng):
    with emulator.record_launches() as captures:
        launch("strided", 1, 32, cupy.asarray(rng.normal(size=32)), cupy.empty(32), 1)
    exact = np.frombuffer(captures[0].after[1])
    captures[0].after[1] = (exact * (1 + 1e-15)).tobytes()
    emulator.replay(captures)
    captures[0].before[1] = captures[0].after[1]  # as when a launch is repeated
    emulator.replay(captures)
    captures[0].after[1] = (exact * (1 + 1e-10)).tobytes()
    with pytest.raises(emulator.ReplayError, match=r"disagree.*argument 1"):
        emulator.replay(captures)


@emulated
def test_fresh_memory_is_poisoned():
    cupy.zeros(100)  # returns to the pool at once
    assert np.isnan(cupy.empty(100).get()).all()
    source = """extern "C" __global__ void stale(double* out) {
        __shared__ volatile double cell;
        out[blockIdx.x] = cell;
        cell = 1;
    }"""
    out = cupy.zeros(2)
    with emulator.record_launches():
        cupy.RawKernel(source, "stale")((2,), (1,), (out,))
    assert np.isnan(out.get()).all()


@emulated
def test_bad_pointers_and_launches_are_refused():
    out, host, freed = cupy.empty(32), np.zeros(32), cupy.empty(32).data.ptr
    with cupy.cuda.Device(1):
        elsewhere, foreign_stream = cupy.zeros(32), cupy.cuda.Stream()
    for address in (0, freed, host.ctypes.data, elsewhere.data.ptr):
        with pytest.raises(DriverError, match="ILLEGAL_ADDRESS"):
            launch("strided", 1, 32, np.uint64(address), out, 1)
    for grid, block, options in [
        ((1, 65536), 32, {}),
        (1, (32, 33), {}),
        (1, 32, {"shared_mem": 49153}),
        (1, 32, {"stream": foreign_stream}),
    ]:
        with pytest.raises(DriverError, match="INVALID"):
            launch("strided", grid, block, out, out, 1, **options)
    with pytest.raises(cupy.cuda.runtime.CUDARuntimeError, match="out of bounds by 8"):
        out.data.memset(0, 264)


@emulated
@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("while (*flag == 0) {}", "endless loop"),
        ('asm volatile("pmevent 1;");', "does not implement pmevent"),
        ("assert(*flag);", "assertion failed"),
    ],
)
def test_kernels_that_cannot_finish_say_why(monkeypatch, body, message):
    monkeypatch.setattr(program, "BRANCH_LIMIT", 1000)
    kernel = cupy.RawKernel(f'extern "C" __global__ void k(volatile int* flag) {{ {body} }}', "k")
    with pytest.raises(DriverError, match=message):
        kernel((1,), (1,), (cupy.zeros(1, np.int32),))


# CuPy's own kernels and libraries.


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


# Counters and logs.


@pytest.mark.parametrize(("stride", "sectors"), [(0, 1), (1, 8), (2, 16), (4, 32), (9, 32)])
def test_sectors_per_load(stride, sectors):
    with emulator.trace() as log:
        launch("strided", 2, 64, cupy.zeros(2000), cupy.empty(128), stride)
    counters = log.counters()["strided"]
    assert (counters.loads, counters.sectors_per_load) == (4, sectors)
    assert (counters.stores, counters.sectors_per_store, counters.active_lane_share) == (4, 8, 1)
    assert counters.load_efficiency == (1 / min(stride, 4) if stride else 1 / 4)


def test_active_lanes_and_reconvergence():
    with emulator.trace() as log:
        launch("strided", 1, 8, cupy.zeros(8), cupy.empty(8), 1)
        launch("uneven", 1, 32, cupy.asarray(100 * np.arange(32, dtype="i4")), cupy.empty(32))
    partial, uneven = log.launches
    assert partial.counters.active_lane_share == 1 / 4
    assert uneven.counters.active_lane_share == pytest.approx(1 / 2, abs=0.001)
    assert uneven.counters.stores == 1
    assert any(line.split()[:2] == ["3100", "16.0"] for line in uneven.profile().splitlines())


def test_log_of_copies_streams_and_devices():
    with emulator.trace() as log, cupy.cuda.Device(1), cupy.cuda.Stream() as stream:
        start, end = cupy.cuda.Event(), cupy.cuda.Event()
        start.record()
        values = cupy.asarray(np.ones((4, 8)))
        launch("strided", 1, 32, values, values, 1)
        assert (values @ values.T).get()[0, 0] == 8
        end.record()
        end.synchronize()
    assert cupy.cuda.get_elapsed_time(start, end) > 0
    assert [entry.name for entry in log.launches] == ["strided", "cublas gemm"]
    assert {(entry.device, entry.stream) for entry in log.launches + log.copies} == {
        (1, stream.ptr)
    }
    assert (log.bytes_to_device, log.bytes_to_host) == (256, 128)


# Compilation and installation.


@pytest.mark.parametrize("arch", [70, 120])
def test_resources(arch):
    if arch not in emulator.supported_architectures():
        pytest.skip(f"this NVRTC has no sm_{arch}")
    found = emulator.kernel_resources(TOYS, arch, options=OPTIONS, names=TEMPLATES)
    assert {*TEMPLATES, "strided"} < set(found)
    assert found["transpose"].shared_bytes == 8 * 9 * 4
    assert (found["strided"].shared_bytes, found["strided"].stack_bytes) == (0, 0)
    assert all(0 < usage.registers < 64 and not usage.spill_bytes for usage in found.values())


def test_spills_and_errors_are_reported():
    source = """extern "C" __global__ void __launch_bounds__(1024) hungry(volatile double* x) {
        double kept[64];
        for (int k = 0; k < 64; ++k) kept[k] = x[k];
        for (int k = 0; k < 64; ++k) x[k] = kept[63 - k];
    }"""
    usage = emulator.kernel_resources(source, 75)["hungry"]
    assert usage.registers == 64 and usage.spill_bytes > 0 and usage.stack_bytes > 0
    with pytest.raises(emulator.CompileError, match="undeclared_name"):
        emulator.compile_ptx("__global__ void k() { undeclared_name(); }")


@pytest.mark.parametrize("arch", [75, 120])
def test_parameter_lists(arch):
    found = emulator.kernel_parameters(TOYS, arch=arch, options=OPTIONS, names=TEMPLATES)
    assert [(p.type, p.size) for p in found["strided"]] == [("u64", 8), ("u64", 8), ("u32", 4)]
    assert [(p.size, p.align) for p in found[TEMPLATES[0]]] == [(16, 8), (8, 8)]


def test_install_leaves_a_real_gpu_alone(monkeypatch):
    monkeypatch.setattr(installation, "real_gpu_present", lambda: True)
    monkeypatch.setattr(installation.machine, "installed", False)
    monkeypatch.delenv("CUPY_COMPILE_WITH_PTX", raising=False)
    assert not emulator.install()
    assert "CUPY_COMPILE_WITH_PTX" not in os.environ


def test_subprocess_runs_and_exits_cleanly(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("import cupy\ns = cupy.cuda.Stream()\na = cupy.zeros(2)\nprint(a)")
    command = [sys.executable, "-m", "emulator", script]
    done = subprocess.run(command, cwd=HERE.parent, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "[0. 0.]\n", "")
