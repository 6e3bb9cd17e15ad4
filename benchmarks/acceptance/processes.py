"""Child processes that are stopped at a deadline, and whose findings arrive as they are made."""

import json
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from .machine import is_emulated
from .worker import MARK

ROOT = Path(__file__).resolve().parents[2]


class StepError(Exception):
    """A child failed or ran out of time. The message is the end of what it printed."""


def python(*arguments: Any) -> list[str]:
    """The command that runs a module, on the emulator if this process is."""
    return [sys.executable, "-m", *["emulator"] * is_emulated(), *map(str, arguments)]


def output_lines(command: Sequence[str], seconds: float, **environment: str) -> Iterator[str]:
    """What a command prints. It may take `seconds` from its start, and again from each finding."""
    path = [ROOT / "benchmarks", *[ROOT / "tests"] * is_emulated(), os.environ.get("PYTHONPATH")]
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(map(str, filter(None, path))),
        **environment,
    }
    child = subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=environment,
        encoding="utf-8",
        errors="replace",
    )
    last_lines: deque[str] = deque(maxlen=12)
    is_late = threading.Event()

    def watch() -> threading.Timer:
        timer = threading.Timer(seconds, lambda: (is_late.set(), _kill(child)))
        timer.start()
        return timer

    timer = watch()
    try:
        assert child.stdout is not None
        for line in child.stdout:
            if line.startswith(MARK):
                timer.cancel()
                timer = watch()
            elif line.strip():
                last_lines.append(line)
            yield line
        status = child.wait()
    finally:
        timer.cancel()
        _kill(child)
        child.stdout.close()
        child.wait()
    if status:
        cause = f"stopped after {seconds:g} s" if is_late.is_set() else f"exit status {status}"
        raise StepError(f"{cause}\n{''.join(last_lines)}".strip())


def findings(
    command: Sequence[str], seconds: float, **environment: str
) -> Iterator[dict[str, Any]]:
    for line in output_lines(command, seconds, **environment):
        if line.startswith(MARK):
            yield json.loads(line.removeprefix(MARK))


def last_finding(command: Sequence[str], seconds: float, **environment: str) -> dict[str, Any]:
    if not (found := list(findings(command, seconds, **environment))):
        raise StepError("it ended without a result")
    return found[-1]


def _kill(child: subprocess.Popen[str]) -> None:
    """With its own children, since a sanitizer or pytest would leave those on the GPU."""
    with suppress(psutil.Error):
        if child.poll() is None:
            for process in psutil.Process(child.pid).children(recursive=True):
                process.kill()
    child.kill()
