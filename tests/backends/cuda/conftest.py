import emulator
import numpy as np
import pytest


class _NeedsCupy(pytest.Module):
    def collect(self):
        pytest.skip(emulator.obstacle(), allow_module_level=True)


def pytest_pycollect_makemodule(module_path, parent):
    """The modules here import CuPy, which the emulator must come before."""
    if emulator.obstacle():
        return _NeedsCupy.from_parent(parent, path=module_path)
    emulator.install()
    return None


@pytest.fixture
def rng():
    return np.random.default_rng(7)
