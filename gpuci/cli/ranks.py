"""The command as one of several MPI ranks."""

import os
import stat
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress

from threadpoolctl import threadpool_limits

from .. import memory
from ..distributed.launch import launched_world
from ..distributed.ranks import Ranks, ranks_of
from ..errors import InputError
from ..team import ALONE

_FILES = ("fcidump", "dets", "beta_dets", "guess")


def join_ranks(stack: ExitStack) -> Namespace:
    """Options `comm` and `team`. Until `stack` closes, only rank 0 prints."""
    comm = launched_world()
    team = None if comm is None else ranks_of(comm)
    if team is not None:
        _share_cores(team)
        if team.rank:
            nowhere = stack.enter_context(open(os.devnull, "w"))  # noqa: SIM115
            stack.enter_context(redirect_stdout(nowhere))
            stack.enter_context(redirect_stderr(nowhere))
    return Namespace(comm=comm, team=team or ALONE)


@contextmanager
def together(args: Namespace) -> Iterator[None]:
    """Refuse what ranks cannot share, and end all of them with the error of any."""
    with args.team.together(f"gpuci {args.command}"), ExitStack() as stack:
        if args.team.size > 1:
            _check_shared(args)
        if args.command in ("info", "doctor"):  # They describe a run in one process.
            stack.enter_context(memory.shared_by(1))
        yield


def _check_shared(args: Namespace) -> None:
    if args.command == "select":
        raise InputError(
            "select does not run under MPI; run it in one process with -o FILE, and share its "
            "list between ranks with solve --dets FILE"
        )
    if args.command == "build" and os.path.exists(args.output) and not os.path.isfile(args.output):
        raise InputError(f"cannot write shards beside {args.output}; give a regular file's name")
    for path in filter(None, (getattr(args, option, None) for option in _FILES)):
        with suppress(OSError):
            mode = os.stat(path).st_mode
            if stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode):
                raise InputError(f"{path} is a pipe, which several ranks cannot read; use a file")


def _share_cores(team: Ranks) -> None:
    """Each rank would otherwise start a thread for every core of the machine."""
    if not os.environ.get("OMP_NUM_THREADS"):
        os.environ["OMP_NUM_THREADS"] = str(team.cores)
        threadpool_limits(team.cores)
