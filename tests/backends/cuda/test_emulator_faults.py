"""Faults in kernels and launches that the emulator must catch."""

import cupy
import emulator
import numpy as np
import pytest
from emulator import program
from toys import HERE, emulated, launch

pytestmark = pytest.mark.cuda

DriverError = cupy.cuda.driver.CUDADriverError
bugs = cupy.RawModule(code=(HERE / "planted_bugs.cu").read_text())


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
