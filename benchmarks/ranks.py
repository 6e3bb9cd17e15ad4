"""Two single-thread MPI ranks against one: time, memory per rank, and traffic against the model.

It needs mpi4py and mpiexec, and a free core for each rank.
"""

import argparse
import json
import math
import os
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import inputs
import numpy as np
from harness import Bench, Timing, check_equal, peak_memory, require

import gpuci
from gpuci.solver import Request
from gpuci.solver.blocks import make_blocks
from gpuci.solver.sectors import find_sectors

CASES = {
    "list": ("N₂ list of 500k", "n2_ccpvdz", {}),
    "product": ("H₁₄ full CI, five steps a visit", "h14", {"max_iterations": 5}),
    "small": ("H₁₂ full CI", "h12", {}),
}


def measure(case: str, backend: str, mode: str) -> None:
    """On each rank: solve, and have rank 0 print the figures. "apart" has each do it all."""
    warnings.simplefilter("ignore", gpuci.ConvergenceWarning)
    comm = require("mpi4py.MPI", "mpi4py").COMM_WORLD
    ints = gpuci.read_fcidump(inputs.fcidump(CASES[case][1]))
    if case == "list":
        dets = gpuci.read_determinants(inputs.n2_list("n2_500k"))
    else:
        dets = gpuci.fci_space(ints.norb, ints.nelec)

    def work():
        comm.Barrier()
        start = time.perf_counter()
        hamiltonian = gpuci.Hamiltonian(
            ints, dets, backend=backend, comm=None if mode == "apart" else comm
        )
        energy = gpuci.solve(hamiltonian, **CASES[case][2]).energies[0]
        return hamiltonian, energy, time.perf_counter() - start

    peak, (hamiltonian, energy, seconds) = peak_memory(work)
    if seconds < 5:  # The first touch of fresh memory can be slow.
        seconds = min(seconds, work()[2])
    sectors = find_sectors(hamiltonian, Request())
    figures = {"energy": energy, "seconds": seconds, "peak": max(comm.allgather(peak))}
    if case != "list":
        figures["modelled memory"] = modelled_memory(dets, max(sectors.values()), comm.size)
    if hamiltonian._split:
        sector, block = next(iter(make_blocks(hamiltonian, sectors).items()))
        team, vectors = hamiltonian._team, hamiltonian._engine.xp.ones((2, 1, block.size))
        before = team.received
        block.multiply(vectors[0], vectors[1], 0.0)
        figures["received"] = float(np.mean(comm.allgather(team.received - before)))
        figures["modelled"] = modelled_traffic(block.share.dimension, sector.spin_flip, comm.size)
    if comm.rank == 0:
        print(json.dumps(figures))


def modelled_memory(space: gpuci.Determinants, sector: int, ranks: int) -> float:
    """As in docs/mpi.md."""
    filled, empty = space.nelec[0], space.norb - space.nelec[0]
    singles, doubles = filled * empty, math.comb(filled, 2) * math.comb(empty, 2)
    tables = len(space.alpha_strings) * (12 * (1 + singles + doubles) + 80 * singles)
    return 8 * (29 * sector + len(space)) / ranks + tables


def modelled_traffic(sector: int, spin_flip: int, ranks: int) -> float:
    """As in docs/mpi.md."""
    return 8 * sector * (1 - 1 / ranks) * (2 + 1 / ranks if spin_flip else 1)


def launch(ranks: int, case: str, backend: str, mode: str = "together") -> dict:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if not mpiexec:
        sys.exit("this benchmark needs mpiexec: pip install mpi4py mpich")
    command = [mpiexec, "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command += ["--as-rank", case, backend, mode]
    return json.loads(subprocess.check_output(command, env=os.environ | threads))


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    bench = Bench("ranks", __doc__, parser)
    ranks = bench.args.ranks
    for case in bench.args.cases:
        one, many = (launch(count, case, bench.backend) for count in (1, ranks))
        name = f"{CASES[case][0]}, {ranks} ranks of one thread"
        check_equal(many["energy"], one["energy"], 1e-10, name)
        timings = Timing(many["seconds"]), Timing(one["seconds"])
        bench.speedup(f"solve, {name}", *timings, "one rank", target=0.85 * ranks)
        bench.memory(f"memory per rank, {name}", many["peak"], one["peak"], "one rank", 1.2 / ranks)
        if case != "list":
            model = many["modelled memory"]
            bench.memory(f"memory per rank, {name}", many["peak"], model, "the model", None)
        received = many["received"], many["modelled"]
        bench.memory(f"received per rank and H·v, {name}", *received, "the model", None)
        if case == "small":  # Cores that share a cache or a memory bus cap the speed-up.
            apart = Timing(launch(ranks, case, bench.backend, "apart")["seconds"])
            work = f"control: {ranks} separate solves at once, {CASES[case][0]}"
            bench.cost(work, apart, timings[1], "one alone")
    bench.finish()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--as-rank"]:
        measure(*sys.argv[2:])
    else:
        main()
