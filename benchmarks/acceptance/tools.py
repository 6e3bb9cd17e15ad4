"""The steps that other programs carry out: pytest, compute-sanitizer and Nsight Compute."""

import csv
import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from .processes import ROOT, StepError, last_finding, output_lines, python

SANITIZERS = ("memcheck", "racecheck", "initcheck", "synccheck")
# A test that skips for any other reason fails the step, since it would pass unnoticed.
_EXPECTED_SKIPS = (
    "needs the emulated device",
    "could not import",
    "../shared",
    "mpiexec",
    "NVRTC has no",
)
_METRICS = {
    "gpu__time_duration.sum": "nanoseconds",
    "dram__bytes.sum": "memory_bytes",
    "lts__throughput.avg.pct_of_peak_sustained_elapsed": "l2_percent",
    "l1tex__throughput.avg.pct_of_peak_sustained_elapsed": "l1_percent",
    "sm__warps_active.avg.pct_of_peak_sustained_active": "occupancy_percent",
    "sm__issue_active.avg.pct_of_peak_sustained_elapsed": "issue_percent",
    "sm__pipe_fp64_cycles_active.avg.pct_of_peak_sustained_elapsed": "fp64_percent",
    "sm__pipe_tensor_cycles_active.avg.pct_of_peak_sustained_elapsed": "tensor_percent",
    "smsp__inst_executed.sum": "warp_instructions",
    "launch__registers_per_thread": "registers",
}


class Untested(Exception):
    """A step cannot run on this machine, for the reason given."""


def cuda_tests(folder: Path, seconds: float) -> dict[str, Any]:
    """`pytest -m cuda`: first in parallel if it can, then the tests that fill the device."""
    if not find_spec("pytest"):
        raise Untested("pytest is not installed")
    parallel = (
        ["-n", min(12, os.cpu_count() or 1), "--dist", "worksteal"] if find_spec("xdist") else []
    )
    passed, failed, skipped = 0, [], {}
    for marks, options in (("cuda and not whole_device", parallel), ("whole_device", [])):
        log = folder / "tests.xml"
        log.unlink(missing_ok=True)
        command = python("pytest", ROOT / "tests", "-q", "-m", marks, f"--junitxml={log}", *options)
        try:
            list(output_lines(command, seconds, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1"))
        except StepError as error:
            failed.append(str(error))
        with suppress(OSError):
            for case in ElementTree.parse(log).iter("testcase"):
                if (skip := case.find("skipped")) is not None:
                    reason = skip.get("message", "")
                    reason = skip.text if reason == "collection skipped" else reason
                    known = next((text for text in _EXPECTED_SKIPS if text in reason), None)
                    skipped[reason] = skipped.get(reason, 0) + 1
                    failed += [] if known else [f"{case.get('name')} was skipped: {reason}"]
                else:
                    passed += case.find("failure") is None and case.find("error") is None
    detail = "\n".join([f"{passed} passed", *failed])
    return {"passed": passed > 0 and not failed, "detail": detail, "skipped": skipped}


def sanitize(tool: str, worker: Sequence[str], seconds: float) -> dict[str, Any]:
    # Only initcheck has to follow what CuPy's own kernels write.
    only_ours = [] if tool == "initcheck" else ["--kernel-name", "kns=gpuci"]
    options = ["--tool", tool, "--error-exitcode", "86", "--report-api-errors", "no", *only_ours]
    try:
        return last_finding([_program("compute-sanitizer"), *options, *worker], seconds)
    except StepError as error:
        if "Device not supported" in str(error):
            raise Untested("compute-sanitizer does not support this device") from None
        raise


def profile(worker: Sequence[str], folder: Path, seconds: float) -> dict[str, Any]:
    log = folder / "ncu.csv"
    options = ["--clock-control", "none", "--profile-from-start", "off", "--print-units", "base"]
    options += ["--metrics", ",".join(_METRICS), "--csv", "--log-file", str(log)]
    try:
        list(output_lines([_program("ncu"), *options, *worker], seconds))
    except StepError as error:
        said = log.read_text() if log.exists() else ""
        if "ERR_NVGPUCTRPERM" in said or "Failed to initialize the profiler" in said:
            raise Untested("ncu may not read this GPU's counters") from None
        raise StepError(f"{error}\n{said[-1000:]}") from None
    kernels: dict[str, dict[str, float]] = {}
    for line in csv.DictReader(x for x in log.read_text().splitlines() if x.startswith('"')):
        name = line["Kernel Name"].partition("(")[0].removeprefix("void ").replace("gpuci::", "")
        with suppress(ValueError):  # A card that lacks a counter gives "n/a".
            value = float(line["Metric Value"].replace(",", ""))
            kernels.setdefault(name, {})[_METRICS[line["Metric Name"]]] = value
    return {"passed": bool(kernels), "detail": f"{len(kernels)} kernels", "kernels": kernels}


def _program(name: str) -> str:
    toolkit = Path(os.environ.get("CUDA_PATH", "/usr/local/cuda"), "bin")
    if found := shutil.which(name) or shutil.which(name, path=toolkit):
        return found
    raise Untested(f"{name} is not installed")
