"""benchmarks/accept.py, on its small inputs."""

import json
import os
import subprocess
import sys

import emulator
import pytest
from support.locations import ROOT

import gpuci

JOBS = ("dense", "CSR", "list H·v", "full-CI H·v", "sampled H·v", "solve", "select", "PT2", "2-RDM")

FAULTS = """
import os, time, gpuci
right = gpuci.rdm12
gpuci.rdm12 = lambda *given, **options: [1.000001 * x for x in right(*given, **options)]
gpuci.Hamiltonian.to_csr = lambda *_, **__: os._exit(9)
gpuci.Hamiltonian.to_dense = lambda *_, **__: time.sleep(600)
gpuci.Hamiltonian.dot = lambda *given, dot=gpuci.Hamiltonian.dot: print(end="stray") or dot(*given)
gpuci.pt2 = lambda *_, **__: os._exit(0)
"""


def accept(folder, *options, runner=(), **environment):
    path = os.pathsep.join([str(folder), str(ROOT / "tests"), *sys.path])
    command = [sys.executable, *runner, ROOT / "benchmarks" / "accept.py", "--small", *options]
    done = subprocess.run(
        [*command, "--report", folder / "report.json"],
        env={**os.environ, "PYTHONPATH": path, **environment},
        capture_output=True,
        encoding="utf-8",
    )
    assert not done.stderr
    return done.returncode, json.loads((folder / "report.json").read_text("utf-8"))


def assert_complete(report, reference):
    for job in JOBS:
        assert any(row["name"].startswith(job) for row in report["rows"]), job
    for row in report["rows"]:
        assert row["agrees"] is True and row["seconds"] > 0 and row[f"{reference}_seconds"] > 0
        assert "H·v" not in row["name"] or row["floor_seconds"] > 0
    assert report["finished"] and report["passed"]
    assert report["machine"]["bandwidth"] > 0 and report["machine"]["dgemm_rate"] > 0
    assert any("MPI" in entry["name"] for entry in report["untested"])


def test_native(tmp_path):
    status, report = accept(tmp_path, "--backend", "native")
    assert status == 0
    assert_complete(report, "numpy")


@pytest.mark.cuda
def test_cuda(tmp_path):
    timed_only = "--only", "|".join(JOBS)
    status, report = accept(tmp_path, "--backend", "cuda", *timed_only, runner=("-m", "emulator"))
    assert status == 0 and report["machine"]["emulated"] == emulator.active()
    assert_complete(report, "native")


def test_a_crash_a_hang_and_a_wrong_answer_stop_nothing_else(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(FAULTS)
    chosen = "CSR build|list H·v|dense block,|PT2|2-RDM, H6"
    status, report = accept(tmp_path, "--backend", "native", "--only", chosen, "--limit", "15")
    crashed, noisy, hung, silent, wrong = rows = report["rows"]
    assert (status, report["finished"], report["passed"]) == (1, True, False)
    assert [row["agrees"] for row in rows] == [False, True, False, False, False]
    assert "exit status 9" in crashed["error"] and "stopped after 15 s" in hung["error"]
    assert noisy["name"].startswith("list H·v") and "without a result" in silent["error"]
    assert wrong["errors"]["energy against ⟨v|H·v⟩"] > 1e-8
    assert any(entry["name"].startswith("solve") for entry in report["untested"])


def test_a_run_of_nothing_does_not_pass(tmp_path):
    status, report = accept(tmp_path, "--backend", "native", "--only", "misspelt")
    assert status == 1 and not report["passed"] and "misspelt" in report["checks"][-1]["detail"]


def test_without_a_gpu_it_says_why_and_fails(tmp_path):
    status, report = accept(tmp_path, "--backend", "cuda", CUDA_VISIBLE_DEVICES="")
    assert status == 1 and not report["rows"] and report["untested"]
    assert "Traceback" not in report["checks"][0]["detail"]
    assert any(word in report["checks"][0]["detail"] for word in ("NVIDIA", "CuPy"))


def test_the_bundled_molecules():
    folder = ROOT / "benchmarks" / "molecules"
    assert sum(path.stat().st_size for path in folder.glob("*.*")) < 2e6
    ints = gpuci.read_fcidump(folder / "h2o_631g.fcidump.xz")
    result = gpuci.solve(gpuci.Hamiltonian(ints, gpuci.fci_space(ints.norb, ints.nelec)))
    expected = json.loads((folder / "energies.json").read_text())["h2o_631g"]
    assert result.energies[0] == pytest.approx(expected, abs=1e-8)
