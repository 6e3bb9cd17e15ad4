"""Small kernels with which the emulator itself is tested, and a way to launch them."""

from pathlib import Path

import cupy
import emulator
import numpy as np
import pytest

emulated = pytest.mark.skipif(not emulator.active(), reason="needs the emulated device")

HERE = Path(__file__).parent
TOYS = (HERE / "toy_kernels.cu").read_text()
OPTIONS, TEMPLATES = ("-std=c++17",), ("powers<double, 2>", "powers<Complex, 3>")
_toys = cupy.RawModule(code=TOYS, options=OPTIONS, name_expressions=TEMPLATES)


def launch(name, grid, block, *arguments, module=_toys, **options):
    arguments = [np.int32(a) if isinstance(a, int) else a for a in arguments]
    shapes = (shape if isinstance(shape, tuple) else (shape,) for shape in (grid, block))
    module.get_function(name)(*shapes, tuple(arguments), **options)
