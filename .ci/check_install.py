"""Run the main job with the installed gpuci, and check that it used the given backend."""

import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import gpuci

PYSCF_FCI_ENERGY = -107.6528287306  # Printed by examples/make_integrals.py.

root = Path(__file__).resolve().parents[1]
backend = sys.argv[1]
folders = [Path(folder) for folder in gpuci.__path__]
assert any(folder.is_relative_to(sys.prefix) for folder in folders), folders
assert gpuci.__version__ == version("gpuci")

for source in (root / "kernels").rglob("*.*"):
    name = source.relative_to(root)
    assert any((folder / name).is_file() for folder in folders), f"{name} was not installed"

command = Path(sys.executable).with_name("gpuci")
arguments = [command, "solve", root / "examples" / "n2.fcidump", "--json"]
done = subprocess.run(arguments, capture_output=True, text=True)
assert done.returncode == 0, done.stderr
report = json.loads(done.stdout)
assert report["backend"] == backend, report
assert abs(report["energies"][0] - PYSCF_FCI_ENERGY) < 1e-8, report
assert done.stderr.count("numpy backend") == (backend == "numpy"), done.stderr
print(f"{backend}: {report['energies'][0]:.10f}")
