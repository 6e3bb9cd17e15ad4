"""`gpuci doctor`: which backends run here, why the others do not, and a self-test of each."""

import platform
from argparse import Namespace
from typing import Any

import numpy as np
import scipy

from .. import __version__
from ..backends import BACKEND_NAMES, Backend, load_backend
from ..backends.native.module import compiled
from ..backends.selftest import run_self_test
from ..errors import BackendError
from ..runtime import available_memory, format_bytes, require_under_cap
from . import bar, console
from .report import Report

_SELF_TEST_BYTES = 160_000_000  # Mostly the tables of its widest problem.


def run(args: Namespace) -> int:
    require_under_cap(_SELF_TEST_BYTES, "the self-test", "")
    report, memory = Report(args), available_memory()
    libraries = {
        "Python": platform.python_version(),
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
    }
    versions = ", ".join(f"{name} {version}" for name, version in libraries.items())
    report.add_field("gpuci", f"{__version__} with {versions}", libraries=libraries)
    report.add_field("system", platform.platform(), system=platform.platform())
    report.add_field("memory", f"{format_bytes(memory)} available", available_memory=memory)

    if args.backend != "auto":
        load_backend(args.backend)  # A backend that was asked for by name must be there.
    names = BACKEND_NAMES if args.backend == "auto" else (args.backend,)
    findings = {name: _examine(name) for name in names}
    report.add_section("\n\n".join(_as_text(*item) for item in findings.items()), backends=findings)
    report.show(with_cost=False)
    failed = any(finding["passed"] is False for finding in findings.values())
    return console.FAILED if failed else console.SUCCESS


def _examine(name: str) -> dict[str, Any]:
    bar.describe(name)
    try:
        backend = load_backend(name)
    except BackendError as error:
        return {"available": False, "detail": str(error), "passed": None, "checks": []}
    outcomes = run_self_test(backend)
    return {
        "available": True,
        "detail": _describe(backend),
        "passed": all(passed for _, passed, _ in outcomes),
        "checks": [dict(zip(("name", "passed", "detail"), row, strict=True)) for row in outcomes],
    }


def _describe(backend: Backend) -> str:
    if backend.name == "native":
        module = compiled()
        threads = module.thread_count()
        return f"{module.__name__.rpartition('_')[2]}, {threads} thread{'s' * (threads != 1)}"
    if backend.name == "cuda":
        cuda = backend.xp.cuda
        number = cuda.runtime.getDevice()
        device = cuda.runtime.getDeviceProperties(number)["name"].decode(errors="replace")
        free = format_bytes(backend.available_memory())
        return f"device {number}, {device}, {free} free, CuPy {backend.xp.__version__}"
    return "the reference for the others, so its test shows only that it runs"


def _as_text(name: str, finding: dict[str, Any]) -> str:
    if not finding["available"]:
        return f"{name}: not available\n  {finding['detail']}"
    heading = f"{name}: {'passed' if finding['passed'] else 'FAILED'} ({finding['detail']})"
    rows = [
        ("", check["name"], "ok" if check["passed"] else "FAILED", check["detail"])
        for check in finding["checks"]
        if name != "numpy" or not check["passed"]
    ]
    return f"{heading}\n{console.table(rows, '<<<<')}" if rows else heading
