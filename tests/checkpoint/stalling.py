"""The command, made to stall where a test wants to kill it: `stalling.py PLACE ARGUMENTS...`.

It writes its process number on stdout once it is there. PLACE is `saving` or `working`. Two more
never stall: `full` lets no file grow after a few steps, and `apart` moves each rank to a folder
that is named by its number, as if it had a disk of its own.
"""

import itertools
import os
import resource
import sys
import time

from gpuci import cli
from gpuci.cli import select, solve
from gpuci.parallel.launch import launched_local_rank
from gpuci.runtime import progress
from gpuci.solver.problem import SectorProblem

STEPS = 5


def stall():
    """Like a long kernel: it never ends by itself, and reports its progress."""
    os.write(1, f"{os.getpid()}\n".encode())
    report = progress.reporter("multiplying")
    while True:
        report(0.5)
        time.sleep(0.02)


def stalling_at(count, function):
    calls = itertools.count(1)
    return lambda *arguments: stall() if next(calls) == count else function(*arguments)


def after_steps(step):
    if step.number == STEPS:
        SectorProblem.multiply = stalling_at(1, None)


def fill_disk(step):
    if step.number == STEPS:
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))


if __name__ == "__main__":
    if sys.argv[1] == "saving":
        os.fsync = stalling_at(3, os.fsync)
    elif sys.argv[1] == "full":
        solve._show_step = fill_disk
    elif sys.argv[1] == "apart":
        os.chdir(str(launched_local_rank()))
    else:
        solve._show_step = after_steps
        select._show_round = stalling_at(2, select._show_round)
    sys.exit(cli.main(sys.argv[2:]))
