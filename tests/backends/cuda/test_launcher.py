"""The launcher refuses what RawKernel would pass on unchecked."""

from types import SimpleNamespace

import cupy
import emulator
import numpy as np
import pytest

from gpuci.backends.cuda import stored
from gpuci.backends.cuda.launcher import Grid, per_thread

pytestmark = pytest.mark.cuda


def bundle(grid=None, template=None, **changes):
    good = {"vectors": cupy.asarray(np.ones((2, 3))), "count": 2, "size": 3}
    arguments = good | {"bundles": cupy.empty((3, 4))} | changes
    template = template or {"T": np.dtype(float), "K": 4}
    stored._BUNDLE.launch(grid or per_thread(12), *arguments.values(), **template)
    return arguments["bundles"].get()


def test_a_right_launch():
    assert bundle(size=np.int32(3)).tolist() == [[1, 1, 0, 0]] * 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: {"vectors": np.ones((2, 3))}, "vectors must be a CuPy array"),
        (lambda: {"vectors": None}, "vectors must be a CuPy array"),
        (lambda: {"vectors": cupy.empty((2, 3), "f4")}, "must hold float64, not float32"),
        (lambda: {"vectors": cupy.empty((3, 2)).T}, "C-contiguous"),
        (lambda: {"count": 2**31}, "count must fit int32"),
        (lambda: {"size": 3.0}, "size must fit int64"),
        (lambda: {"extra": 1}, "takes"),
        (lambda: {"template": {"T": np.dtype(float), "K": 2}}, "no instance"),
    ],
)
def test_wrong_arguments(changes, message):
    with pytest.raises(TypeError, match=message):
        bundle(**changes())


def test_fields_of_structs_are_checked():
    ints, numbers = cupy.zeros(2, np.int64), cupy.zeros(1)
    matrix = SimpleNamespace(indptr=ints, indices=ints, data=numbers)
    arguments = (matrix, 0.0, 1, numbers, 1, numbers)
    with pytest.raises(TypeError, match=r"matrix\.indices must hold int32"):
        stored._MULTIPLY.launch(per_thread(1), *arguments, T=numbers.dtype, K=1)


def test_an_empty_grid_launches_nothing():
    with emulator.trace() as log:
        bundle(Grid(0, 256))
    assert not log.counters()
