"""Running the command, in this process or in a new one."""

import contextlib
import io
import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import gpuci
from gpuci.cli import main
from support.locations import ROOT

N2 = ROOT / "examples" / "n2.fcidump"
N2_RHF, N2_FCI = -107.4958933078, -107.6528287306  # From PySCF.


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def report(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)


def run(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(argument) for argument in arguments])
    return Outcome(status, out.getvalue(), err.getvalue())


def report_of(*arguments):
    outcome = run(*arguments, "--json")
    assert outcome.status == 0, outcome.err
    return outcome.report


def assert_refused(outcome, cause):
    assert (outcome.status, outcome.out) == (2, ""), outcome
    (line,) = outcome.err.splitlines()
    assert line.startswith("gpuci: error: ")
    assert cause in line


def start(*arguments, env=(), **streams):
    """A process that runs the same gpuci as this one."""
    home = str(Path(gpuci.__file__).parents[1])
    return subprocess.Popen(
        [sys.executable, "-m", "gpuci", *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": home, "OPENBLAS_NUM_THREADS": "1"} | dict(env),
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams,
    )


def run_process(*arguments, **options):
    process = start(*arguments, **options)
    out, err = process.communicate()
    return Outcome(process.returncode, (out or b"").decode(), (err or b"").decode())
