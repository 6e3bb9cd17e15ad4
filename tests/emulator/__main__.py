"""``python -m emulator MODULE ARGUMENTS...`` runs a module, or a script, on the emulated device."""

import os
import runpy
import sys

from . import install

install()
del sys.argv[0]
if sys.argv[0].endswith(".py"):
    sys.path.insert(0, os.path.dirname(os.path.abspath(sys.argv[0])))  # As Python does.
    runpy.run_path(sys.argv[0], run_name="__main__")
else:
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
