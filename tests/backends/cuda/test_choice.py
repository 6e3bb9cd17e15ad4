"""When CUDA is chosen, and what is said when it cannot be."""

import os
import subprocess
import sys
from pathlib import Path

import cupy
import emulator
import pytest
from support.problems import random_integrals, random_list
from threadpoolctl import threadpool_limits

import gpuci
from gpuci import backends
from gpuci.backends import selftest, work
from gpuci.backends.cuda import approval, detection
from gpuci.backends.cuda.backend import CudaBackend

pytestmark = pytest.mark.cuda

SOLVE = """
import gpuci, numpy as np
ints = gpuci.hubbard(4, u=2.0)
def hamiltonian(**options):
    return gpuci.Hamiltonian(ints, gpuci.fci_space(4, (2, 2))[:], **options)
"""


@pytest.fixture(autouse=True)
def first_run(monkeypatch, tmp_path):
    monkeypatch.setenv("GPUCI_EMULATOR_CACHE", str(emulator.toolchain.cache_directory()))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("GPUCI_BACKEND", raising=False)
    monkeypatch.setattr(backends, "CUDA_FROM_SECONDS", 5.0)
    backends._self_test_failure.cache_clear()
    yield
    backends._self_test_failure.cache_clear()


def long_work():
    return 1e4


def run_python(code, **environment):
    path = [Path(gpuci.__file__).parents[1], Path(emulator.__file__).parents[1], *sys.path]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, path)), **environment}
    done = subprocess.run([sys.executable, "-P", "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode(), done.stderr.decode()


def test_auto_picks_cuda_for_large_problems_after_one_self_test(monkeypatch):
    runs = []

    def counted(backend, quick):
        runs.append(quick)
        return selftest.run_self_test(backend, quick=quick)

    monkeypatch.setattr(approval, "run_self_test", counted)
    assert (backends.select_backend("auto", lambda: 4.9).name, runs) == ("native", [])
    assert (backends.select_backend("auto", long_work).name, runs) == ("cuda", [True])
    backends._self_test_failure.cache_clear()  # As in a new process.
    assert (backends.select_backend("auto", long_work).name, runs) == ("cuda", [True])
    backends._self_test_failure.cache_clear()
    monkeypatch.setattr(cupy.cuda.runtime, "driverGetVersion", lambda: 99999)
    monkeypatch.setattr(approval, "run_self_test", lambda *_, **__: [("test", False, "")])
    with pytest.warns(RuntimeWarning):
        assert backends.select_backend("auto", long_work).name == "native"


def test_auto_weighs_the_work_and_not_the_count_of_determinants(monkeypatch):
    monkeypatch.setattr(approval, "self_test_failure", lambda backend: None)
    molecule, chain = random_integrals(12, (6, 6))[0], gpuci.hubbard(12, u=4)
    full, wide = gpuci.fci_space(12, (6, 6)), random_integrals(24, (2, 1))[0]
    with threadpool_limits(2, "openmp"):
        for ints, dets, expected in [
            (molecule, full, "native"),  # 853,776 determinants, which factors make cheap.
            (molecule, full[:300_000], "cuda"),  # Fewer, but in a list with 3e8 entries.
            (chain, full[:300_000], "native"),  # The same list, with few entries.
            (wide, gpuci.fci_space(24, (2, 1))[:], "native"),
            (random_integrals(14, (7, 7))[0], gpuci.fci_space(14, (7, 7)), "cuda"),
        ]:
            assert gpuci.Hamiltonian(ints, dets).backend == expected


def test_work_that_is_wanted_on_the_device_goes_there_whatever_auto_chose(monkeypatch):
    monkeypatch.setattr(approval, "self_test_failure", lambda backend: None)
    H = gpuci.Hamiltonian(random_integrals(5, (2, 2))[0], random_list(5, (2, 2), 40))
    dense = H.to_dense()
    assert H.backend == "native"
    for found, expected in [
        (H @ cupy.ones(40), dense.sum(axis=1)),
        (H.diagonal(on_device=True), dense.diagonal()),
        (H.to_dense(on_device=True), dense),
        (H.to_csr(on_device=True).data, H.to_csr().data),
    ]:
        assert found.get() == pytest.approx(expected, abs=1e-12)


def test_a_thread_may_outlive_the_main_one():
    code = """
import emulator, threading, time
emulator.install()
import gpuci, numpy as np
def work():
    time.sleep(0.5)
    backend = gpuci.backends.load_backend("cuda")
    print(backend.to_host(backend.to_device(np.ones(1 << 20))).sum())
gpuci.backends.load_backend("cuda")
threading.Thread(target=work).start()
"""
    assert run_python(code, OMP_NUM_THREADS="2") == ("1048576.0\n", "")


@pytest.mark.parametrize("count", [20_000, 60_000])
def test_the_sampled_number_of_coupled_pairs(count):
    ints, dets = random_integrals(10, (5, 5))[0], random_list(10, (5, 5), count)
    entries = gpuci.Hamiltonian(ints, dets, backend="native").to_csr().nnz
    assert work.coupled_pairs(dets, dets, 2) == pytest.approx(entries, rel=0.05)


def test_a_device_that_computes_wrongly_is_not_used(monkeypatch, tmp_path):
    right = CudaBackend.elements
    monkeypatch.setattr(CudaBackend, "elements", lambda *given: right(*given[:4], given[4] + 1e-8))
    monkeypatch.setattr(selftest, "CHECKS", {"dense elements": selftest.CHECKS["dense elements"]})
    with pytest.warns(RuntimeWarning, match="CPU instead of the GPU.*dense elements.*differs"):
        assert backends.select_backend("auto", long_work).name == "native"
    assert not list(tmp_path.glob("gpuci/*"))


def failing(error):
    def fail(*_):
        raise error

    return fail


def runtime_error(status):
    return failing(cupy.cuda.runtime.CUDARuntimeError(status))


@pytest.mark.parametrize(
    ("target", "value", "driver", "message", "warns"),
    [
        ("runtime.getDeviceCount", lambda: runtime_error(35), False, "no NVIDIA driver", False),
        ("runtime.getDeviceCount", lambda: runtime_error(35), True, "update the driver", True),
        ("runtime.getDeviceCount", lambda: runtime_error(100), True, "sees no device", False),
        ("runtime.getDeviceCount", lambda: runtime_error(999), True, "nvidia-smi", True),
        ("nvrtc.getVersion", lambda: lambda: (11, 8), True, "11.8 is too old.*pip install", True),
        ("nvrtc.getVersion", lambda: failing(OSError("libnvrtc")), True, r"libnvrtc.*\[ctk", True),
    ],
)
def test_each_cause_has_its_remedy(monkeypatch, recwarn, target, value, driver, message, warns):
    detection._backend_of.cache_clear()
    module, name = target.split(".")
    monkeypatch.setattr(getattr(cupy.cuda, module), name, value())
    monkeypatch.setattr(detection, "_has_driver", lambda: driver)
    with pytest.raises(gpuci.BackendError, match=message):
        backends.select_backend("cuda")
    assert backends.select_backend("auto", long_work).name == "native"
    assert len(recwarn) == warns


@pytest.mark.parametrize(
    ("toolkit", "capability", "message"), [(12, 61, "Volta"), (13, 70, "cupy-cuda12x")]
)
def test_old_cards(monkeypatch, toolkit, capability, message):
    monkeypatch.setattr(cupy.cuda.nvrtc, "getVersion", lambda: (toolkit, 0))
    with pytest.raises(gpuci.BackendError, match=message):
        detection._check_versions(cupy, capability)


@pytest.mark.parametrize(
    ("setup", "message"),
    [("import sys; sys.modules['cupy'] = None", "not installed; pip install"), ("", "NVIDIA")],
    ids=["no CuPy", "no GPU"],
)
def test_a_machine_without_cuda(setup, message):
    code = f"""{setup}\n{SOLVE}
gpuci.backends.CUDA_FROM_SECONDS = 0
assert hamiltonian().backend == "native"
try:
    hamiltonian(backend="cuda")
except gpuci.BackendError as error:
    print(error)
"""
    printed, warned = run_python(code, CUDA_VISIBLE_DEVICES="")
    assert message in printed and not warned


def test_small_problems_do_not_import_cupy():
    run_python(f"{SOLVE}\nimport sys\ngpuci.solve(hamiltonian())\nassert 'cupy' not in sys.modules")


def test_cuda_needs_no_native_extension():
    code = f"""
import sys, emulator
emulator.install()
for isa in ("cpu", "baseline", "avx2", "avx512"):
    sys.modules[f"gpuci._native_{{isa}}"] = None
{SOLVE}
expected = hamiltonian(backend="numpy").to_dense()
assert np.allclose(hamiltonian(backend="cuda").to_csr().toarray(), expected)
energies = gpuci.solve(hamiltonian(backend="cuda")).energies
assert np.isclose(energies[0], np.linalg.eigvalsh(expected)[0])
try:
    hamiltonian(backend="native")
except gpuci.BackendError:
    print("absent")
"""
    assert run_python(code)[0].strip() == "absent"
