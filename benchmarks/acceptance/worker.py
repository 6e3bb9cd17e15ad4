"""The steps that use a backend. Each runs in a child process, since a bad kernel ruins its own.

The arguments are the step, the backend, the sizes, a scratch folder and the names of any jobs. Each
finding is printed as one line of JSON.
"""

import gc
import json
import statistics
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import inputs
import numpy as np

import gpuci
from gpuci.backends import load_backend
from gpuci.backends.selftest import run_self_test

from .jobs import SIZES, Job, Jobs
from .machine import describe, timed
from .references import Error, SampledRows, largest_difference, on_host

MARK = "finding: "
_REPEATS, _ENOUGH_SECONDS = 5, 1.5


@dataclass(frozen=True)
class Run:
    backend: str
    sizes: str
    folder: Path
    names: list[str]

    @property
    def jobs(self) -> dict[str, Callable[[], Job]]:
        return Jobs(SIZES[self.sizes], self.folder).by_name()


def machine(run: Run) -> Iterator[dict[str, Any]]:
    facts = describe(run.backend, run.sizes == "small")
    (run.folder / "machine.json").write_text(json.dumps(facts))
    yield facts


def start(run: Run) -> Iterator[dict[str, Any]]:
    """How much longer a process's first solve takes than its second, if "auto" takes a GPU."""
    ints = gpuci.read_fcidump(inputs.bundled("n2_sto3g"))
    gpuci.backends.CUDA_FROM_SECONDS = 0

    def solve() -> None:
        dets = gpuci.fci_space(ints.norb, ints.nelec)
        assert gpuci.solve(gpuci.Hamiltonian(ints, dets)).backend == "cuda"

    first, second = (timed(solve, "native")[0] for _ in range(2))
    yield {"seconds": first - second, "passed": True}


def compile_kernels(run: Run) -> Iterator[dict[str, Any]]:
    """Fill CuPy's cache on all cores, so that no later step waits for the compiler."""
    load_backend("cuda")
    from gpuci.backends.cuda.launcher import registered_kernels

    instances = [(kernel, each) for kernel in registered_kernels() for each in kernel.instances()]
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda pair: pair[0].compiled(pair[1]), instances))
    yield {"passed": True, "detail": f"{len(instances)} kernels"}


def self_test(run: Run) -> Iterator[dict[str, Any]]:
    outcomes = run_self_test(load_backend(run.backend), quick=run.sizes == "small")
    failed = [f"{name}: {detail}" for name, passed, detail in outcomes if not passed]
    yield {"passed": not failed, "detail": "; ".join(failed) or f"{len(outcomes)} operations"}


def self_test_without_pool(run: Run) -> Iterator[dict[str, Any]]:
    """For compute-sanitizer, which cannot see an overrun within a block of CuPy's pool."""
    load_backend("cuda").xp.cuda.set_allocator(None)
    yield from self_test(run)


def wide_matrix(run: Run) -> Iterator[dict[str, Any]]:
    """A CSR matrix of over 2³¹ entries, and the product with it, in rows from first to last."""
    ints = gpuci.read_fcidump(inputs.bundled("h14"))
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(14, 14)))[0]
    ints = ints.transform(rotation)  # Without symmetry, no entry is zero.
    strings = gpuci.fci_space(14, (7, 7)).alpha_strings
    dets = gpuci.product_space(strings[:1500], strings[:792], 14)[:]
    matrix = gpuci.Hamiltonian(ints, dets, backend="cuda").to_csr(on_device=True)
    error = SampledRows(ints, dets).of_csr(matrix)
    yield {
        "passed": matrix.nnz > 2**31 and error.size <= error.tolerance,
        "detail": f"{matrix.nnz:,} entries; sampled rows differ from numpy by {error.size:.0e}",
    }


def jobs(run: Run) -> Iterator[dict[str, Any]]:
    makers, rates = run.jobs, json.loads((run.folder / "machine.json").read_text())
    for name in run.names:
        yield {"name": name, **_measure(makers[name](), run, rates)}


def profile(run: Run) -> Iterator[dict[str, Any]]:
    """Start and stop the profiler around the largest launch of each hot kernel."""
    cuda, makers, seen = load_backend("cuda").xp.cuda, run.jobs, set()
    largest: dict[Any, int] = defaultdict(int)

    def note(kernel: Any, blocks: int, launch: Callable[[], None]) -> None:
        largest[kernel] = max(largest[kernel], blocks)
        launch()

    def record(kernel: Any, blocks: int, launch: Callable[[], None]) -> None:
        if not kernel.hot or kernel in seen or blocks < largest[kernel]:
            return launch()
        seen.add(kernel)
        cuda.runtime.profilerStart()
        launch()
        cuda.runtime.profilerStop()

    works = [makers[name]().prepare("cuda") for name in run.names]
    for around in (note, record):
        with _around_launches(around):
            for work in works:
                work()
    yield {"passed": True}


def _measure(job: Job, run: Run, rates: dict[str, float]) -> dict[str, Any]:
    work = job.prepare(run.backend)
    first = job.arrays(work())  # This also warms up.
    seconds, result = _median_time(work, run.backend, 1 if run.sizes == "small" else _REPEATS)
    found, row = job.arrays(result), {"determinants": job.size}
    repeats = all(bool((a == b).all()) for a, b in zip(first, found, strict=True))
    errors = [*job.errors(result), Error("a repeated run differs", float(not repeats), 0.0)]
    del first, result
    if job.work:
        row["floor_seconds"] = job.work.seconds(rates)
    if run.backend == "cuda":
        row["kernel_seconds"] = _kernel_times(work)
    del work
    if other := "native" if run.backend == "cuda" else "numpy" if run.sizes == "small" else None:
        row[f"{other}_seconds"], theirs = _median_time(job.prepare(other), other, _REPEATS)
        for ours, expected in zip(found, job.arrays(theirs), strict=True):
            size = largest_difference(ours, on_host(expected))
            errors.append(Error(f"against {other}", size, job.tolerance))
    worst: dict[str, float] = {}
    for error in errors:
        worst[error.what] = float(np.max([error.size, worst.get(error.what, 0)]))
    agrees = all(error.size <= error.tolerance for error in errors)
    return {"seconds": seconds, "agrees": agrees, **row, "errors": worst}


def _median_time(work: Callable[[], Any], backend: str, repeats: int) -> tuple[float, Any]:
    """Slow work is repeated less often, and of an even number of times the lower counts."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < _ENOUGH_SECONDS * (1 + (len(times) == 1)):
        result = None  # The last result is freed first, so that its memory can be used again.
        gc.collect()
        seconds, result = timed(work, backend)
        times.append(seconds)
    return statistics.median_low(times), result


def _kernel_times(work: Callable[[], Any]) -> dict[str, float]:
    """The time between events around each launch of gpuci's own kernels, summed by kernel."""
    cuda, marks = load_backend("cuda").xp.cuda, []

    def between_events(kernel: Any, _blocks: int, launch: Callable[[], None]) -> None:
        marks.append((kernel.name, cuda.Event(), cuda.Event()))
        marks[-1][1].record()
        launch()
        marks[-1][2].record()

    with _around_launches(between_events):
        timed(work, "cuda")
    times: dict[str, float] = defaultdict(float)
    for name, begin, end in marks:
        times[name] += cuda.get_elapsed_time(begin, end) / 1000
    return dict(sorted(times.items(), key=lambda item: -item[1]))


@contextmanager
def _around_launches(around: Callable[[Any, int, Callable[[], None]], None]) -> Iterator[None]:
    """Within this block, around(kernel, blocks, launch) stands in for each launch."""
    from gpuci.backends.cuda.launcher import Kernel

    start = Kernel.start

    def wrapped(kernel: Kernel, function: Any, grid: Any, packed: Any) -> None:
        around(kernel, grid.blocks, lambda: start(kernel, function, grid, packed))

    with patch.object(Kernel, "start", wrapped):
        yield


def main() -> None:
    step, backend, sizes, folder, *names = sys.argv[1:]
    try:
        for finding in globals()[step](Run(backend, sizes, Path(folder), names)):
            text = json.dumps(finding, default=lambda number: number.item())
            print(f"\n{MARK}{text}", flush=True)  # A library may have left a line unfinished.
    except gpuci.BackendError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
