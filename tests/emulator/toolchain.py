"""Builds C++ with the host compiler, into a disk cache keyed by content."""

import functools
import hashlib
import os
import platform
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
COMPILER = os.environ.get("GPUCI_EMULATOR_CXX", "g++")


class BuildError(RuntimeError):
    """The host compiler refused a source."""


def cache_directory():
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = Path(os.environ.get("GPUCI_EMULATOR_CACHE") or home / "gpuci-emulator")
    path.mkdir(parents=True, exist_ok=True)
    return path


def run_tool(*command):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True)
    if done.returncode:
        raise BuildError(f"{command[0]} failed:\n{done.stderr[:6000]}")
    return done.stdout


@functools.cache
def _host():
    """What a binary depends on besides its source: the compiler and the CPU's features."""
    return platform.machine() + run_tool(
        COMPILER, "-march=native", "-dM", "-E", "-xc++", os.devnull
    )


def texts(directory):
    return [path.read_text() for path in sorted((HERE / directory).iterdir()) if path.is_file()]


def cached(name, inputs, build):
    """The path of the file that ``build(path)`` writes, made only once for the same inputs."""
    digest = hashlib.sha256(repr((sorted(_host().splitlines()), inputs)).encode()).hexdigest()
    target = cache_directory() / f"{digest[:24]}-{name}"
    if not target.exists():
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            build(Path(scratch) / name)
            os.replace(Path(scratch) / name, target)
    return target
