"""Store a release's files: `python tests/release/store.py FOLDER`, with that release installed.

Each folder beside this file was written so, by the commit that names it, and must never change.
"""

import json
import os
import pickle
import shutil
import subprocess
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import released_jobs as jobs

import gpuci


class Enough(BaseException):
    pass


def entries_of(path):
    with np.load(path) as file:
        return {k: x["facts"] for k, x in json.loads(str(file["contents"]))["entries"].items()}


def interrupted(job, path, wanted):
    """Keep the first checkpoint for whose entries `wanted` holds."""
    replace, working = os.replace, path.with_suffix(".working")

    def watched(draft, target):
        replace(draft, target)
        if not path.exists() and wanted(entries_of(target)):
            shutil.copy(target, path)
            raise Enough

    with mock.patch("os.replace", watched), suppress(Enough):
        job(checkpoint=gpuci.Checkpoint(working, every=0))
    working.unlink()
    assert path.exists(), path


def command(*arguments, ranks=1):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    line = map(str, [*launcher, sys.executable, *arguments])
    subprocess.run(list(line), check=True, stdout=subprocess.DEVNULL)


def store_checkpoints(folder, state):
    def after(steps):
        return lambda entries: entries["solve"].get("iterations") == steps

    def has(prefix, condition):
        return lambda entries: any(
            k.startswith(prefix) and condition(x) for k, x in entries.items()
        )

    for name, job, wanted in [
        ("solve_list", jobs.solve_list, after(5)),
        ("solve_product", jobs.solve_product, has("solve", lambda x: x["done"] and x["stint"])),
        ("solve_spin", jobs.solve_spin, after(6)),
        ("solve_finished", jobs.solve_product, has("solve", lambda x: "result" in x)),
        ("select_searching", jobs.select_nitrogen, has("selection", lambda x: x["judged_size"])),
        ("select_finished", jobs.select_nitrogen, has("selection", lambda x: x["finished"])),
        ("select_solving", jobs.select_water, has("solve-", lambda x: x.get("iterations") == 3)),
        ("pt2_half", jobs.pt2_whole, has("pt2-", lambda x: x["partial"])),
        ("pt2_sampled", jobs.pt2_sampled, has("pt2-", lambda x: len(x["sums"]) == 60)),
    ]:
        run = (lambda job=job, **x: job(state, **x)) if "pt2" in name else job
        interrupted(run, folder / f"checkpoint_{name}.npz", wanted)
    command("-m", "gpuci", *jobs.SELECT_AND_PT2, "--checkpoint", folder / "checkpoint_command.npz")
    command(__file__, "--ranks", folder / "checkpoint_two_ranks.npz", ranks=2)


def stop_on_ranks(path):
    from mpi4py import MPI

    def stop(step):
        if step.number == 6:
            raise InterruptedError

    ints = jobs.integrals(jobs.N2)
    space = gpuci.fci_space(ints.norb, ints.nelec)
    shared = gpuci.Hamiltonian(ints, space, backend="native", comm=MPI.COMM_WORLD)
    with suppress(InterruptedError):
        gpuci.solve(shared, irrep=1, checkpoint=gpuci.Checkpoint(path, every=0), callback=stop)


def main(folder):
    folder.mkdir()
    ints = jobs.small_integrals()
    for name, dets in jobs.small_spaces().items():
        result = gpuci.solve(gpuci.Hamiltonian(ints, dets), nroots=2)
        gpuci.save(folder / f"result_{name}.npz", result)
        gpuci.write_determinants(folder / f"determinants_{name}.npz", dets, vectors=result.vectors)
    command("-m", "gpuci", *jobs.BUILD, "--triangle", "upper", "-o", folder / "matrix.npz")
    command("-m", "gpuci", *jobs.BUILD, "-o", folder / "shards.npz", ranks=2)
    objects = jobs.picklable() | {
        "wavefunction": gpuci.read_wavefunction(folder / "result_list.npz")
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects, protocol=4))
    for job in (jobs.select_water, jobs.select_nitrogen, jobs.select_lattice):
        gpuci.save(folder / f"{job.__name__}.npz", job())
    store_checkpoints(folder, gpuci.load(folder / "select_water.npz"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    stop_on_ranks(sys.argv[2]) if sys.argv[1] == "--ranks" else main(Path(sys.argv[1]))
