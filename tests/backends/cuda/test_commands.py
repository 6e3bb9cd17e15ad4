"""What the owner of a GPU runs first."""

import importlib
import json
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import cupy
import numpy as np
import pytest

from gpuci.backends.cuda.backend import CudaBackend
from gpuci.backends.selftest import CHECKS
from gpuci.cli import main

pytestmark = pytest.mark.cuda


def doctor(capsys):
    status = main(["doctor", "--backend", "cuda", "--json"])
    return status, json.loads(capsys.readouterr().out)["backends"]["cuda"]


def test_doctor_names_the_operation_that_is_wrong(capsys, monkeypatch):
    right = CudaBackend.excitations
    monkeypatch.setattr(
        CudaBackend, "excitations", lambda self, bra, ket: right(self, bra, ket[::-1])
    )
    for name in set(CHECKS) - {"levels and phases", "diagonal"}:  # test_kernels runs them all.
        monkeypatch.delitem(CHECKS, name)
    status, finding = doctor(capsys)
    assert status != 0 and "CuPy" in finding["detail"]
    outcomes = {check["name"]: check["passed"] for check in finding["checks"]}
    assert outcomes == {"levels and phases": False, "diagonal": True}


@pytest.fixture
def benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    monkeypatch.setattr(sys, "argv", ["benchmark", "--backend", "cuda"])
    return importlib.import_module


def test_benchmarks_wait_for_the_device_and_discard_a_slow_first_run(benchmarks, monkeypatch):
    harness, events, clock = benchmarks("harness"), [], iter([0, 60, 100, 101, 200, 202])
    bench = harness.Bench("test", None)
    device = SimpleNamespace(synchronize=lambda: events.append("wait"))
    monkeypatch.setattr(cupy.cuda, "Device", lambda: device)
    read_clock = lambda: events.append("clock") or next(clock)  # noqa: E731
    monkeypatch.setattr(harness, "time", SimpleNamespace(perf_counter=read_clock))
    assert bench.time(lambda: events.append("work"), repeats=2).seconds == 1
    assert events == ["wait", "clock", "work", "wait", "clock"] * 3


def test_the_examples_in_the_docs(monkeypatch):
    root, names = Path(__file__).parents[3], {}
    monkeypatch.chdir(root)
    text = (root / "docs" / "cuda.md").read_text(encoding="utf-8")
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    matrix = names["matrix"].get().toarray()
    assert names["product"].get() == pytest.approx(matrix.sum(axis=1), abs=1e-10)
    assert names["result"].energies[0] == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-8)
