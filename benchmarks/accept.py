"""Prove and time gpuci's main jobs on this machine, offline. docs/acceptance.md explains it.

The report is rewritten after each step. A step that fails does not stop the others, but makes the
exit status 1.
"""

import argparse
import json
import re
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from acceptance import tools
from acceptance.jobs import SIZES, Jobs
from acceptance.machine import is_emulated
from acceptance.processes import StepError, findings, last_finding, python
from harness import duration

from gpuci import InputError
from gpuci.storage.atomic import atomic_write

Finding = dict[str, Any]
_WIDE_MATRIX_BYTES = 45e9


class Acceptance:
    """One run, and its report."""

    def __init__(self, args: argparse.Namespace, folder: Path) -> None:
        self._args, self._folder = args, folder
        self._sizes = "small" if args.small else args.backend
        self._began = time.perf_counter()
        self._matches = 0
        self.report: Finding = {"machine": {}, "rows": [], "checks": [], "untested": []}
        self.report |= {"finished": False, "passed": False}

    def run(self) -> bool:
        """Whether everything that could run passed."""
        self._save()
        self._run_steps()
        if self.report["machine"] and not self._matches:
            detail = f"no step's name matches {self._args.only.pattern!r}"
            self._record({"name": "--only", "seconds": 0.0, "passed": False, "detail": detail})
        rows, checks = self.report["rows"], self.report["checks"]
        passed = all(row["agrees"] for row in rows) and all(check["passed"] for check in checks)
        self.report |= {"finished": True, "passed": passed}
        self._save("ok" if passed else "FAILED", "in all", f"see {self._args.report}")
        return passed

    def _run_steps(self) -> None:
        self._record(self._attempt("machine", self._describe_machine))
        if not self.report["machine"]:
            self._skip("everything else", f"the {self._args.backend} backend does not start")
            return
        on_gpu = self._args.backend == "cuda" and not is_emulated()
        if on_gpu:
            empty = dict.fromkeys(("CUPY_CACHE_DIR", "XDG_CACHE_HOME"), str(self._folder / "cache"))
            self._check("first start", partial(self._finding, "start", **empty))
            self._check("compile", partial(self._finding, "compile_kernels"))
        self._check("self-test", partial(self._finding, "self_test"))
        if on_gpu:
            self._check("later start", partial(self._finding, "start", **empty))
        self._time_jobs()
        if on_gpu:
            self._check_on_gpu()
        else:
            self._skip("a GPU", "this run is on the emulator" if is_emulated() else "not asked for")
        self._skip("MPI, and more than one GPU", "this command uses one process and one device")

    def _check_on_gpu(self) -> None:
        limit, folder = self._args.limit, self._folder
        self._check("CSR beyond 2³¹ entries", self._wide_matrix)
        if self._args.small:
            self._skip("pytest -m cuda", "--small leaves it out")
        else:
            self._check("pytest -m cuda", partial(tools.cuda_tests, folder, 3 * limit))
        worker = self._worker("self_test_without_pool")
        names = {f"compute-sanitizer {tool}": tool for tool in tools.SANITIZERS}
        with ThreadPoolExecutor(len(names)) as pool:
            runs = [
                pool.submit(self._attempt, name, partial(tools.sanitize, tool, worker, 2 * limit))
                for name, tool in names.items()
                if self._is_wanted(name)
            ]
            for run in runs:
                self._record(run.result())
        worker = self._worker("profile", *Jobs(SIZES[self._sizes], folder).profiled())
        self._check("ncu", partial(tools.profile, worker, folder, 2 * limit))

    def _describe_machine(self) -> Finding:
        facts = self.report["machine"] = self._finding("machine")
        rates = f"{facts['bandwidth'] / 1e9:.0f} GB/s, {facts['dgemm_rate'] / 1e9:.0f} GFLOP/s"
        return {"passed": True, "detail": f"{facts.get('gpu', facts['processor'])}, {rates}"}

    def _wide_matrix(self) -> Finding:
        if self._args.small or self.report["machine"]["gpu_bytes"] < _WIDE_MATRIX_BYTES:
            raise tools.Untested("it needs a full run, and 45 GB of GPU memory")
        return self._finding("wide_matrix")

    def _time_jobs(self) -> None:
        """After a job that raises or hangs, a new process takes up the rest."""
        left = list(filter(self._is_wanted, Jobs(SIZES[self._sizes], self._folder).by_name()))
        while left:
            try:
                for row in findings(self._worker("jobs", *left), self._args.limit):
                    left.remove(row["name"])
                    self._add_row(row)
                if left:
                    raise StepError("it ended without a result")
            except InputError:
                raise
            except Exception as error:
                failure = {"seconds": None, "agrees": False, "error": _described(error)}
                self._add_row({"name": left.pop(0) if left else "exit", **failure})

    def _worker(self, step: str, *names: str) -> list[str]:
        return python(
            "acceptance.worker", step, self._args.backend, self._sizes, self._folder, *names
        )

    def _finding(self, step: str, **environment: str) -> Finding:
        return last_finding(self._worker(step), self._args.limit, **environment)

    def _is_wanted(self, name: str) -> bool:
        if self._args.only.search(name):
            self._matches += 1
            return True
        self.report["untested"].append({"name": name, "reason": "--only leaves it out"})
        return False

    def _check(self, name: str, step: Callable[[], Finding]) -> None:
        if self._is_wanted(name):
            self._record(self._attempt(name, step))

    def _attempt(self, name: str, step: Callable[[], Finding]) -> Finding:
        start = time.perf_counter()
        try:
            finding = step()
        except tools.Untested as reason:
            return {"name": name, "reason": str(reason)}
        except Exception as error:  # Such as a tool's output in a form that is not expected.
            finding = {"passed": False, "detail": _described(error)}
        return {"name": name, "seconds": time.perf_counter() - start, **finding}

    def _record(self, finding: Finding) -> None:
        if "reason" in finding:
            return self._skip(**finding)
        for reason, count in finding.pop("skipped", {}).items():
            self._skip(f"{count} of {finding['name']}", reason)
        self.report["checks"].append(finding)
        text = f"{duration(abs(finding['seconds']))}  {finding.get('detail', '')}"
        self._save("ok" if finding["passed"] else "FAILED", finding["name"], text)

    def _add_row(self, row: Finding) -> None:
        self.report["rows"].append(row)
        parts = [row["error"] if row["seconds"] is None else duration(row["seconds"])]
        if "floor_seconds" in row:
            parts.append(f"{row['seconds'] / row['floor_seconds']:.1f}× its floor")
        if "native_seconds" in row:
            parts.append(f"native {duration(row['native_seconds'])}")
        if not row["agrees"] and "errors" in row:
            parts.append(str(row["errors"]))
        self._save("ok" if row["agrees"] else "FAILED", row["name"], ", ".join(parts))

    def _skip(self, name: str, reason: str) -> None:
        self.report["untested"].append({"name": name, "reason": reason})
        self._save("untested", name, reason)

    def _save(self, *line: str) -> None:
        self.report["seconds"] = time.perf_counter() - self._began
        with atomic_write(self._args.report) as file:
            file.write(json.dumps(self.report, indent=1, ensure_ascii=False).encode() + b"\n")
        if line:
            print("{:4.0f} s  {:9}{:40}{}".format(self.report["seconds"], *line), flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", required=True, choices=["cuda", "native"])
    parser.add_argument("--report", required=True, metavar="FILE.json")
    parser.add_argument("--small", action="store_true", help="a quick trial on tiny inputs")
    parser.add_argument(
        "--only", type=_pattern, default="", metavar="REGEX", help="the steps whose names match"
    )
    parser.add_argument(
        "--limit", type=_seconds, default=120, metavar="SECONDS", help="for one job (default: 120)"
    )
    args = parser.parse_args()
    sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    with tempfile.TemporaryDirectory() as folder:
        acceptance = Acceptance(args, Path(folder))
        try:
            return 0 if acceptance.run() else 1
        except InputError as error:  # The report cannot be written.
            parser.exit(2, f"{error}\n")
        except KeyboardInterrupt:
            parser.exit(130, f"interrupted; {args.report} has the steps that had ended\n")


def _described(error: Exception) -> str:
    return str(error) if isinstance(error, StepError) else f"{type(error).__name__}: {error}"


def _seconds(text: str) -> float:
    if not 0 < float(text) < 1e6:
        raise argparse.ArgumentTypeError(f"{text} is not between 0 and a million seconds")
    return float(text)


def _pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text)
    except re.error as error:
        raise argparse.ArgumentTypeError(f"{text!r} is no regular expression: {error}") from None


if __name__ == "__main__":
    sys.exit(main())
