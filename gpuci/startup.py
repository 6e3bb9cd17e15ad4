"""Ctrl-C while the command is still being imported, which takes most of a second.

The package is imported before any code of the command runs, so it has to see to that itself.
This module imports next to nothing, and leaves programs that only use the library alone.
"""

import os
import signal
import sys


def quiet_command() -> None:
    """If this process is the command, let Ctrl-C end it without a traceback."""
    if _is_command() and signal.getsignal(signal.SIGINT) == signal.default_int_handler:
        signal.signal(signal.SIGINT, leave_at_once)


def leave_at_once(number: int, frame: object) -> None:
    # An exception could come out of a compiled module's import as an ImportError.
    os._exit(128 + number)


def _is_command() -> bool:
    """Programs and notebooks may set `sys.argv` to anything, so it must be what was typed."""
    argv = getattr(sys, "argv", None) or [""]
    program, *arguments = sys.orig_argv[-len(argv) :] or [""]
    if arguments != argv[1:]:
        return False
    if argv[0] == "-m":  # Python is still looking for the module to run.
        return program in ("gpuci", "-mgpuci")
    return program == argv[0] and os.path.basename(program) in ("gpuci", "gpuci.exe")
