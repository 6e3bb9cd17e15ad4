"""Timing, checking and reporting, shared by the benchmarks.

bench = Bench("name", __doc__)                # or Bench(..., parser=with_more_options)
pyscf = require("pyscf")
ours, theirs = bench.time(lambda: ...), bench.time(lambda: ...)
check_equal(ours.result, theirs.result, 1e-10, "H·v")
bench.speedup("one H·v, H₁₂", ours, theirs, "PySCF", target=2.5)
bench.finish()
"""

import argparse
import ctypes
import gc
import importlib
import json
import os
import platform
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from gpuci import BackendError
from gpuci.backends import load_backend
from gpuci.runtime.memory import format_bytes

RESULTS = Path(__file__).parent / "results"
THREADS = int(os.environ.get("OMP_NUM_THREADS") or os.cpu_count() or 1)
_SLOW_SECONDS = 3.0  # A run this long is its own warm-up, and is not repeated.


@dataclass(frozen=True)
class Timing:
    seconds: float
    result: Any = None


@dataclass(frozen=True)
class Row:
    """One comparison. `ratio` is a speed-up if `is_speedup`, and otherwise a cost.

    `target` is the ratio that developers aim for. A run prints it; the manual does not.
    """

    work: str
    ours: str
    against: str
    theirs: str
    ratio: float
    is_speedup: bool
    target: float | None

    def cells(self) -> list[str]:
        """The measured columns, which the terminal and the manual share."""
        ratio = f"{self.ratio:.0f}" if self.ratio >= 100 else f"{self.ratio:#.3g}"
        return [self.work, self.ours, self.against, self.theirs, f"{ratio}×"]

    def with_target(self) -> str:
        """The line that a run prints, which says whether the target was met."""
        target = ""
        if self.target is not None:
            met = self.ratio >= self.target if self.is_speedup else self.ratio <= self.target
            target = f"{'≥' if self.is_speedup else '≤'} {self.target:g}"
            target += "" if met else " (**missed**)"
        *cells, ratio = self.cells()
        return table_line([*cells, f"{ratio} as {'fast' if self.is_speedup else 'much'}", target])


def table_line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def table_head(*names: str) -> str:
    return f"{table_line(list(names))}\n|{'---|' * len(names)}"


class Bench:
    """One benchmark's options (`args`, `backend`) and its table, printed row by row."""

    def __init__(
        self, name: str, description: str | None, parser: argparse.ArgumentParser | None = None
    ) -> None:
        parser = parser or argparse.ArgumentParser()
        parser.description = description
        parser.add_argument("--backend", default="native", choices=["native", "cuda", "numpy"])
        parser.add_argument("--save", action="store_true", help="replace the published figures")
        self.name, self.args = name, parser.parse_args()
        self.backend: str = self.args.backend
        try:
            load_backend(self.backend)
        except BackendError as error:
            sys.exit(str(error))
        self._rows: list[Row] = []
        self._machine = _describe_machine(self.backend)
        head = table_head("work", "gpuci", "against", "theirs", "ratio", "target")
        print(f"{self._machine}\n\n{head}", flush=True)

    def time(self, work: Callable[[], Any], repeats: int = 5, *, large: bool = False) -> Timing:
        """The best of `repeats` runs after a warm-up; a GPU is synchronised around each.

        Slow work is timed once, unless it is `large`: on a virtual machine the first touch of
        that much memory can take longer than the work.
        """
        best, result = np.inf, None
        for attempt in range(repeats + 1):
            result = None  # Free the last result first, so that its memory is not counted twice.
            gc.collect()
            self._synchronize()
            start = time.perf_counter()
            result = work()
            self._synchronize()
            seconds = time.perf_counter() - start
            best = min(best, seconds)
            compiled_kernels = attempt == 0 and self.backend == "cuda"
            if seconds > _SLOW_SECONDS and not (large or compiled_kernels):
                break
        return Timing(best, result)

    def speedup(
        self, work: str, ours: Timing, theirs: Timing, peer: str, target: float | None = None
    ) -> None:
        """Report the peer's time divided by gpuci's."""
        ratio = theirs.seconds / ours.seconds
        self._add(
            Row(work, duration(ours.seconds), peer, duration(theirs.seconds), ratio, True, target)
        )

    def cost(
        self, work: str, ours: Timing, base: Timing, against: str, target: float | None = None
    ) -> None:
        """Report gpuci's time as a multiple of the time `base`."""
        ratio = ours.seconds / base.seconds
        self._add(
            Row(work, duration(ours.seconds), against, duration(base.seconds), ratio, False, target)
        )

    def memory(
        self, work: str, peak: float, base: float, against: str, target: float | None = 1.0
    ) -> None:
        """Report peak bytes as a multiple of `base` bytes."""
        ratio = peak / base
        self._add(Row(work, format_bytes(peak), against, format_bytes(base), ratio, False, target))

    def finish(self) -> None:
        if self.args.save:
            RESULTS.mkdir(exist_ok=True)
            record = {"machine": self._machine, "rows": [asdict(row) for row in self._rows]}
            text = json.dumps(record, indent=1, ensure_ascii=False)
            (RESULTS / f"{self.name}.json").write_text(text + "\n", encoding="utf-8")

    def _add(self, row: Row) -> None:
        self._rows.append(row)
        print(row.with_target(), flush=True)

    def _synchronize(self) -> None:
        if self.backend == "cuda":
            require("cupy", "'.[cuda12]'").cuda.Device().synchronize()


def require(module: str, distribution: str | None = None) -> ModuleType:
    """Import a peer, or stop and say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        sys.exit(f"this benchmark needs {module}: pip install {distribution or module}")


def check_equal(ours: Any, theirs: Any, tolerance: float, what: str) -> None:
    """Stop the benchmark unless the two results agree within `tolerance`."""
    difference = abs(ours - theirs)
    largest = difference.max() if hasattr(difference, "max") else difference
    if not largest <= tolerance:
        sys.exit(f"{what}: the results differ by {largest:.2g}, more than {tolerance:g}")


def peak_memory(work: Callable[[], Any]) -> tuple[int, Any]:
    """Return the most resident bytes that `work` adds, and its result. This needs Linux."""

    def status(key: str) -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split(key)[1].split()[0])

    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)  # Freed memory that is still resident would hide what the work takes.
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS:")
    result = work()
    return status("VmHWM:") - before, result


def duration(seconds: float) -> str:
    unit, scale = next(
        (u for u in (("s", 1), ("ms", 1e3), ("µs", 1e6)) if seconds * u[1] >= 1), ("ns", 1e9)
    )
    value = seconds * scale
    return f"{value:.0f} {unit}" if value >= 100 else f"{value:#.3g} {unit}"


def processor_name() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()


def _describe_machine(backend: str) -> str:
    blas = {pool.get("architecture") for pool in threadpool_info()} - {None}
    parts = [processor_name(), f"{THREADS} threads"]
    if backend == "native":
        from gpuci.backends.native.module import compiled

        parts.append(f"native backend ({compiled().__name__.rpartition('_')[2]})")
    elif backend == "cuda":
        cuda = require("cupy", "'.[cuda12]'").cuda
        device = cuda.runtime.getDeviceProperties(cuda.Device().id)["name"].decode()
        parts.append(f"{device}, CUDA driver {cuda.runtime.driverGetVersion()}")
        parts.append("NVRTC {}.{}".format(*cuda.nvrtc.getVersion()))
        parts.append(f"CuPy {require('cupy').__version__}")
    else:
        parts.append("numpy backend")
    return ", ".join(parts + [f"BLAS kernels for {name}" for name in sorted(map(str, blas))])
