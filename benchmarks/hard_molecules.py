"""The time to reach the energies of MACIS and TrimCI on N₂, Cr₂ and [2Fe-2S]. It takes 40 minutes.

Each peer needs an environment of its own; see the scripts in peers/. gpuci runs `select` and
`optimize_orbitals` at default options for a series of sizes, each from nothing, and its time is
that of the quickest run whose variational energy is no higher than the peer's.
"""

import argparse
import json
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import inputs
from harness import Bench, Timing

import gpuci

PEERS = Path(__file__).parent / "peers"
NAMES = {"n2_ccpvdz": "N₂", "cr2": "Cr₂", "fe2s2": "[2Fe-2S]"}
SIZES = [1000 * n for n in (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 220, 300)]


def run_peer(limit: float, python: str, script: str, *arguments: Any) -> dict[str, Any] | None:
    """Return a peer's report, or None if it takes over `limit` seconds."""
    command = [python, str(PEERS / script), *map(str, arguments)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return None
    if done.returncode:
        sys.exit(f"{script} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def quickest_runs(bench: Bench, ints: gpuci.Integrals, goals: list[float]) -> list[Timing]:
    """Return for each energy the quickest run that reaches it, with its description."""
    methods = {
        "given": partial(gpuci.select, ints, epsilon=0),
        "optimised": lambda **options: gpuci.optimize_orbitals(ints, **options).result,
    }
    best = [Timing(float("inf"))] * len(goals)
    for orbitals, method in methods.items():
        for size in SIZES:
            run = bench.time(partial(method, max_determinants=size, backend=bench.backend), 2)
            energy = run.result.energies[0]
            about = f"{size:,}, {orbitals} orbitals, {energy:.5f}"
            print(f"gpuci: {about}, {run.seconds:.2f} s", file=sys.stderr, flush=True)
            for n, goal in enumerate(goals):
                if energy <= goal and run.seconds < best[n].seconds:
                    best[n] = Timing(run.seconds, about)
            if all(run.seconds >= x.seconds for x in best):
                break
    return best


def compare(bench: Bench, path: Path) -> None:
    args, peers = bench.args, []
    # Natural orbitals lower MACIS's energy, except in the local orbitals of the cluster.
    natural = [] if path.stem == "fe2s2" else ["--natural-orbitals"]
    for size in args.sizes:
        for peer, command in (
            ("MACIS", (args.macis, "macis.py", path, size, *natural)),
            ("TrimCI", (args.trimci, "trim_ci.py", path, size, "--optimize-orbitals")),
        ):
            report = run_peer(args.limit, *command)
            print(path.stem, size, peer, report or "was stopped", file=sys.stderr, flush=True)
            peers += [(peer, report)] if report else []
    runs = quickest_runs(bench, gpuci.read_fcidump(path), [x["energy"] for _, x in peers])
    for (peer, theirs), ours in zip(peers, runs, strict=True):
        if ours.result is None:
            ours = Timing(ours.seconds, "not reached")
        work = f"{NAMES.get(path.stem, path.stem)} to {theirs['energy']:.5f} Eh ({ours.result})"
        against = f"{peer}, {theirs['determinants']:,}"
        bench.speedup(work, ours, Timing(theirs["seconds"]), against, target=15)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("fcidumps", nargs="*", type=Path, help="to run after N₂ cc-pVDZ")
    parser.add_argument("--macis", required=True, metavar="PYTHON", help="of its environment")
    parser.add_argument("--trimci", required=True, metavar="PYTHON", help="of its environment")
    parser.add_argument("--sizes", nargs="+", type=int, default=[10_000, 100_000])
    parser.add_argument("--limit", type=float, default=600, help="seconds for one run of a peer")
    bench = Bench("hard_molecules", __doc__, parser)
    warnings.simplefilter("ignore", UserWarning)  # Small spaces are meant to be unconverged.
    for path in (inputs.fcidump("n2_ccpvdz"), *bench.args.fcidumps):
        compare(bench, path.resolve())
        bench.finish()  # An interrupted run keeps the molecules that are done.


if __name__ == "__main__":
    main()
