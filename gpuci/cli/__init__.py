"""The `gpuci` command."""

import argparse
import importlib
import sys
import traceback
from collections.abc import Sequence
from contextlib import ExitStack

from ..errors import InputError
from ..runtime import memory
from ..runtime.signals import interruptible
from . import console, status
from .bar import showing_progress
from .parser import make_parser
from .ranks import join_ranks, together


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status. Every failure is one line on stderr."""
    with ExitStack() as stack:
        return _main(argv, stack)


def _main(argv: Sequence[str] | None, stack: ExitStack) -> int:
    try:
        with interruptible(), console.prepared():
            ranks = join_ranks(stack)
            with ranks.comm.collective("gpuci"):
                args = make_parser().parse_args(argv, ranks)
            with together(args):
                return _run(args)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        console.tell("interrupted")
        return status.INTERRUPTED
    except InputError as error:
        console.tell(f"error: {console.in_options(error)}")
        return status.BAD_INPUT
    except MemoryError as error:
        console.tell(f"error: out of memory ({str(error) or 'no size given'}); use a smaller space")
        return status.BAD_INPUT
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        place = traceback.extract_tb(error.__traceback__)[-1]
        console.tell(
            f"internal error: {error!r} at {place.filename}:{place.lineno}; please report it, "
            "with the traceback that `python -X dev -m gpuci ...` prints"
        )
        return status.FAILED


def _run(args: argparse.Namespace) -> int:
    command = importlib.import_module(f".{args.command}", __name__)
    with memory.capped(args.max_memory), showing_progress(not args.quiet):
        outcome: int = command.run(args)
    peak = int(args.comm.max(memory.peak_memory()))
    if args.max_memory and peak > args.max_memory:
        console.tell(f"warning: the peak memory, {memory.format_bytes(peak)}, passed --max-memory")
    return outcome
