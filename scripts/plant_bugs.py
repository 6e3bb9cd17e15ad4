"""Plants one bug at a time in a copy of the project, and reports which CUDA checks catch it.

It takes about half a minute for each bug, and exits with 1 on an unexpected outcome.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
DEVICE, HOST = "kernels/device/", "gpuci/backends/cuda/"


class Bug(NamedTuple):
    name: str
    source: str  # The file of kernels whose compilation and launches it affects.
    path: str
    right: str
    wrong: str
    caught: bool = True  # What to expect.


# fmt: off
BUGS = [
    Bug("none", "stored.cu", DEVICE + "stored.cu", "namespace gpuci {", "namespace gpuci {",
        caught=False),
    Bug("missing `__syncthreads`", "pairs.cu", DEVICE + "pairs.cu", "__syncthreads();", ""),
    Bug("missing `__syncwarp` before a read", "pairs.cu", DEVICE + "pairs.cu",
        "__syncwarp();  // Each", "// Each"),
    Bug("missing `__syncwarp` before reuse", "pairs.cu", DEVICE + "pairs.cu",
        "__syncwarp();  // The", "// The", caught=False),  # A ballot follows it.
    Bug("missing barrier between writers", "spin.cu", DEVICE + "spin.cu",
        "__syncthreads();", ""),
    Bug("32-bit popcount", "pairs.cu", "kernels/portable.h", "__popcll(word)", "__popc(word)"),
    Bug("`__ffsll` taken to count from 0", "pairs.cu", "kernels/portable.h",
        "__ffsll((i64)word) - 1", "__ffsll((i64)word)"),
    Bug("shift by 64 or more", "cliques.cu", DEVICE + "cliques.cu", "<< p % 64", "<< p"),
    Bug("unguarded tail", "stored.cu", DEVICE + "stored.cu", "if (i < size * K) ", ""),
    Bug("lanes leave before a ballot", "pairs.cu", DEVICE + "pairs.cu",
        "if (first_column >= ket.size) return;", "if (tile.column >= ket.size) return;"),
    Bug("32-bit offset", "stored.cu", DEVICE + "stored.cu",
        "for (i64 i = matrix.indptr[row]", "for (u32 i = matrix.indptr[row]"),
    Bug("uninitialised sums", "stored.cu", DEVICE + "stored.cu",
        "Bundle<T, K> sums{};", "Bundle<T, K> sums;"),
    Bug("every lane adds to one output", "stored.cu", DEVICE + "bundle.cuh",
        "if (lane() == 0 && k < count) out[k * rows + row] = sum;",
        "if (k < count) out[k * rows + row] += of[k];"),
    Bug("carry lost between 32-bit atomics", "select.cu", DEVICE + "warp.cuh",
        "(values[i] + before[i]) >> 32", "values[i] >> 32"),
    Bug("shared memory above 48 kB", "pairs.cu", DEVICE + "pairs.cu",
        "[2 * warp_size];", "[64 * warp_size];"),
    Bug("a standard header", "stored.cu", DEVICE + "stored.cu",
        "namespace gpuci {", "#include <math.h>\nnamespace gpuci {"),
    Bug("a member that the launcher cannot read", "rows.cu", DEVICE + "rows.cu",
        "i64 first, size;", "i64 first = 0, size;"),
    Bug("wrong array dtype", "rows.cu", HOST + "coupling.py",
        "else len(rows), np.int64)", "else len(rows), np.int32)"),
    Bug("grid rounded down", "stored.cu", HOST + "launcher.py",
        "-(-count // threads)", "max(1, count // threads)"),
    Bug("too little dynamic shared memory", "pairs.cu", HOST + "pairs.py",
        "rows * row_bytes)", "rows * row_bytes // 2)"),
]
# fmt: on

_REPLAY = """
with ladder.emulator.capture_launches(per_kernel=4) as captures:
    ladder.self_test()
ladder.replay([c for c in captures if c.name in ladder.instances(source)])
"""
_TESTS = """
import pytest
files = ["tests/hamiltonian/test_elements.py", "tests/backends/cuda/test_traversal.py"]
raise SystemExit(pytest.main(["-qx", "-m", "cuda", "-k", "not (sanitizers or 129)", *files]))
"""
STEPS = {
    "compile": "ladder.check_compiles(source, min(a for a in ARCHITECTURES if a >= 70))",
    "signatures": "ladder.check_signatures(source)",
    "sanitizers": _REPLAY,
    "tests on CuPy": _TESTS,
    "self-test": "ladder.check_self_test()",
}
_PRELUDE = "import ladder\nARCHITECTURES = ladder.emulator.supported_architectures()\n"


def catches(step, bug, copy):
    path = os.pathsep.join(str(copy / folder) for folder in (".", "tests", "tests/backends/cuda"))
    environment = {**os.environ, "PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", f"{_PRELUDE}source = {bug.source!r}\n{STEPS[step]}"]
    try:
        done = subprocess.run(command, cwd=copy, env=environment, capture_output=True, timeout=600)
    except subprocess.TimeoutExpired:
        return True
    return done.returncode != 0


def steps_that_catch(bug):
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for part in ("gpuci", "kernels", "tests"):
            shutil.copytree(ROOT / part, copy / part, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        text = (copy / bug.path).read_text(encoding="utf-8")
        (copy / bug.path).write_text(text.replace(bug.right, bug.wrong), encoding="utf-8")
        if catches("compile", bug, copy):
            return {"compile"}  # Nothing else can run.
        return {step for step in list(STEPS)[1:] if catches(step, bug, copy)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the bugs whose names hold one of these")
    words = parser.parse_args().words
    for bug in BUGS:
        if (ROOT / bug.path).read_text(encoding="utf-8").count(bug.right) != 1:
            sys.exit(f"{bug.name}: {bug.path} must hold {bug.right!r} exactly once")
    print(f"| bug | {' | '.join(STEPS)} |\n|---|{':-:|' * len(STEPS)}")
    surprises = []
    for bug in BUGS:
        if not words or any(word in bug.name for word in words):
            caught = steps_that_catch(bug)
            marks = " | ".join("caught" if step in caught else "" for step in STEPS)
            print(f"| {bug.name} | {marks} |", flush=True)
            if bool(caught) != bug.caught:
                surprises.append(bug.name)
    if surprises:
        sys.exit(f"not as expected: {', '.join(surprises)}")


if __name__ == "__main__":
    main()
