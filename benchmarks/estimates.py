"""Peak memory of the command against the estimates of `gpuci info`, at two sizes of each job."""

import json
import os
import subprocess
import sys
from typing import Any

import inputs
from harness import Bench

# Enough steps to fill the subspace, after which memory no longer grows.
_SOLVE = ("solve", "--max-iterations", "12")


def main() -> None:
    bench = Bench("estimates", __doc__)

    def gpuci(*arguments: Any) -> dict[str, Any]:
        words = [*map(str, arguments), "--backend", bench.backend, "--json", "--quiet"]
        done = subprocess.run([sys.executable, "-m", "gpuci", *words], capture_output=True)
        if done.returncode not in (0, 3):
            sys.exit(done.stderr.decode())
        return json.loads(done.stdout)

    n2 = inputs.fcidump("n2_ccpvdz")
    for name, problem in {
        "H₁₂ FCI": [inputs.fcidump("h12")],
        "H₁₄ FCI": [inputs.fcidump("h14")],
        "N₂ 100k list": [n2, "--dets", inputs.n2_list("n2_100k")],
        "N₂ 500k list": [n2, "--dets", inputs.n2_list("n2_500k")],
    }.items():
        info = gpuci("info", *problem)
        least, most = info["solve_memory"]["least"], info["solve_memory"]["most"]
        peak = gpuci(*_SOLVE, *problem)["peak_memory"]
        bench.memory(f"solve, {name}", peak, most, "info: at most")
        peak = gpuci(*_SOLVE, *problem, "--max-memory", f"{least}B")["peak_memory"]
        bench.memory(f"solve under the least limit, {name}", peak, least, "info: solve")
        if "--dets" in problem:
            peak = gpuci("build", *problem, "-o", os.devnull)["peak_memory"]
            bench.memory(f"build, {name}", peak, info["build_memory"], "info: build")
    bench.finish()


if __name__ == "__main__":
    main()
