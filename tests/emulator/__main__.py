"""``python -m emulator MODULE ARGUMENTS...`` runs a module, or a script, on the emulated device."""

import runpy
import sys

from . import install

install()
del sys.argv[0]
if sys.argv[0].endswith(".py"):
    runpy.run_path(sys.argv[0], run_name="__main__")
else:
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
