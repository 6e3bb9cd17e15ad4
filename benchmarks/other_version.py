"""The work on lists, against another version of gpuci that is installed in its own environment.

The versions take turns in child processes with the same threads, inputs and instruction set, and
their results must agree.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import gpuci

JOBS = {"csr": "CSR", "product": "matrix-free H·v", "solve": "list to energy"}
ROUNDS, SECONDS = 3, 0.5  # Each version has this many turns, and repeats a job for this long.


def measure(path: str) -> None:
    """Print the best time of each job, and a number that depends on all of its result."""
    arrays = dict(np.load(path))
    vector = np.random.default_rng(0).normal(size=len(arrays["alpha"]))

    def new() -> gpuci.Hamiltonian:
        ints = gpuci.Integrals(arrays["h1"], arrays["eri"])
        dets = gpuci.Determinants(arrays["alpha"], arrays["beta"], ints.norb)
        return gpuci.Hamiltonian(ints, dets, backend="native")

    hamiltonian, figures = new(), {}
    for job, work, digest in (
        ("csr", lambda: new().to_csr(), lambda matrix: vector @ (matrix @ vector) / len(vector)),
        ("product", lambda: hamiltonian @ vector, lambda sigma: vector @ sigma / len(vector)),
        ("solve", lambda: gpuci.solve(new()), lambda result: result.energies[0]),
    ):
        times: list[float] = []
        while len(times) < 1 + (job != "solve") or sum(times) < SECONDS:
            result, start = None, time.perf_counter()
            result = work()
            times.append(time.perf_counter() - start)
        figures[job] = min(times), float(digest(result))
    print(json.dumps(figures))


def problems() -> dict[str, tuple[gpuci.Integrals, gpuci.Determinants]]:
    import inputs
    from scipy.linalg import expm

    water, nitrogen = (gpuci.read_fcidump(inputs.fcidump(f"{x}_ccpvdz")) for x in ("h2o", "n2"))
    angles = np.random.default_rng(0).normal(size=(nitrogen.norb,) * 2) / 100
    mixed = nitrogen.transform(expm(angles - angles.T))
    return {
        "H₂O CISD": (water, gpuci.excitation_space(gpuci.lowest_determinant(water), level=2)),
        "N₂ 100k": (nitrogen, gpuci.read_determinants(inputs.n2_list("n2_100k"))),
        "N₂ 500k": (nitrogen, gpuci.read_determinants(inputs.n2_list("n2_500k"))),
        "N₂ 100k, no symmetry": (mixed, gpuci.select(mixed, max_determinants=100_000).determinants),
    }


def main() -> None:
    # The other version runs this file too, and need not have what the harness imports.
    from harness import Bench, Timing, check_equal, require

    from gpuci.backends.native.module import built_instruction_sets

    parser = argparse.ArgumentParser()
    parser.add_argument("python", help="of the other version's environment")
    parser.add_argument("name", help="of the other version, for the table")
    bench = Bench("other_version", __doc__, parser)
    isas = [isa for isa in built_instruction_sets() if isa != "baseline"] or ["baseline"]

    def turn(python: str, path: Path, isa: str) -> dict[str, list[float]]:
        environment = os.environ | {"GPUCI_ISA": isa}
        command = [python, "-I", __file__, "--measure", str(path)]
        return json.loads(subprocess.check_output(command, env=environment))

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem.npz")
        for name, (ints, dets) in problems().items():
            eri = require("pyscf.ao2mo").restore(4, ints.eri, ints.norb)
            np.savez(path, h1=ints.h1, eri=eri, alpha=dets.alpha, beta=dets.beta)
            for isa in isas:
                pythons = sys.executable, bench.args.python
                rounds = [[turn(python, path, isa) for python in pythons] for _ in range(ROUNDS)]
                for job, title in JOBS.items():
                    ours, theirs = (Timing(*min(x[n][job] for x in rounds)) for n in (0, 1))
                    check_equal(ours.result, theirs.result, 1e-9, f"{title}, {name}")
                    bench.speedup(f"{title}, {name}, {isa}", ours, theirs, bench.args.name, 2)
    bench.finish()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2])
    else:
        main()
