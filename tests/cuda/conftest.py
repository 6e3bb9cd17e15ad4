from importlib.util import find_spec

import numpy as np
import pytest


class _NeedsCupy(pytest.Module):
    def collect(self):
        pytest.skip("needs CuPy", allow_module_level=True)


def pytest_pycollect_makemodule(module_path, parent):
    """The modules here import CuPy, which the emulator must come before."""
    if find_spec("cupy") is None:
        return _NeedsCupy.from_parent(parent, path=module_path)
    import emulator

    emulator.install()
    return None


@pytest.fixture
def rng():
    return np.random.default_rng(7)
