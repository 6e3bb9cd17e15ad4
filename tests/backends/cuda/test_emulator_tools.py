"""The emulator's counters, logs, compiler reports and installation."""

import os
import subprocess
import sys

import cupy
import emulator
import numpy as np
import pytest
from emulator import installation
from support.locations import ROOT
from toys import OPTIONS, TEMPLATES, TOYS, launch

pytestmark = pytest.mark.cuda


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


def test_multiply_adds_shared_memory_and_sorts():
    source = """extern "C" __global__ void reverse(double* x) {
      __shared__ double held[40];
      held[threadIdx.x] = fma(x[threadIdx.x], x[threadIdx.x], 1.0);
      __syncthreads();
      if (threadIdx.x < 10) x[threadIdx.x] = held[39 - threadIdx.x];
    }"""
    with emulator.trace() as log:
        cupy.RawKernel(source, "reverse")((1,), (40,), (values := cupy.zeros(40),))
        cupy.argsort(values)
    counters = log.counters()["reverse"]
    assert (counters.fmas, counters.shared_bytes, counters.store_bytes) == (40, 8 * 50, 8 * 10)
    assert log.sorted_bytes == 8 * 40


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
    done = subprocess.run(command, cwd=ROOT / "tests", capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "[0. 0.]\n", "")
