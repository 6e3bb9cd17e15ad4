"""Peak memory against the figures of `gpuci info` and of a refused `select`, at two sizes."""

import json
import os
import re
import subprocess
import sys
from typing import Any

import inputs
from harness import Bench

# Enough steps to fill the subspace, after which memory no longer grows.
_SOLVE = ("solve", "--max-iterations", "12")


def main() -> None:
    bench = Bench("estimates", __doc__)

    def attempt(*arguments: Any) -> subprocess.CompletedProcess[str]:
        words = [*map(str, arguments), "--backend", bench.backend, "--json", "--quiet"]
        command = [sys.executable, "-m", "gpuci", *words]
        return subprocess.run(command, capture_output=True, text=True)

    def gpuci(*arguments: Any) -> dict[str, Any]:
        if (done := attempt(*arguments)).returncode not in (0, 3):
            sys.exit(done.stderr)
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
    for epsilon in (2.5e-4, 5e-5):
        job = "select", n2, "--epsilon", epsilon, "--pt2", epsilon / 100
        refusal = attempt(*job, "--max-memory", "100MB").stderr
        if not (advice := re.search(r"raise --max-memory to (\d+)MB", refusal)):
            sys.exit(f"select was not refused: {refusal}")
        report = gpuci(*job, "--max-memory", f"{advice[1]}MB")
        work = f"select and PT2 under the advised limit, N₂, {report['dimension']:,} determinants"
        bench.memory(work, report["peak_memory"], 1e6 * int(advice[1]), "the refusal's figure")
    bench.finish()


if __name__ == "__main__":
    main()
