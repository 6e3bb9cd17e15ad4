import contextlib
import math
from importlib.util import find_spec

import emulator
import pytest
from support.locations import SHARED

import gpuci.backends

if find_spec("hypothesis"):
    from hypothesis import HealthCheck, settings

    settings.register_profile(
        "quick",
        derandomize=True,
        deadline=None,
        max_examples=25,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("quick")


# Whether or not CuPy runs on the emulator by then, "auto" means the CPU in tests.
gpuci.backends.CUDA_FROM_SECONDS = math.inf

# threadpool_limits reaches only an OpenMP that is already loaded, whichever test comes first.
with contextlib.suppress(gpuci.BackendError):
    gpuci.backends.load_backend("native")


class _NeedsHypothesis(pytest.Module):
    def collect(self):
        pytest.importorskip("hypothesis")
        return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    """On a machine with pytest alone, the files that hold property tests skip."""
    if "from hypothesis" in module_path.read_text("utf-8") and not find_spec("hypothesis"):
        return _NeedsHypothesis.from_parent(parent, path=module_path)
    return None


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Tests marked cuda get a GPU or the emulator, and skip if there can be neither."""
    marked = [item for item in items if item.get_closest_marker("cuda")]
    if marked and (reason := emulator.obstacle()):
        for item in marked:
            item.add_marker(pytest.mark.skip(reason=reason))
    elif marked:
        emulator.install()


def pytest_runtest_setup(item):
    is_parallel = hasattr(item.config, "workerinput")
    if item.get_closest_marker("whole_device") and is_parallel and not emulator.active():
        pytest.skip("it would starve the other workers; run pytest -m whole_device without -n")


@pytest.fixture(
    scope="session", params=["numpy", "native", pytest.param("cuda", marks=pytest.mark.cuda)]
)
def backend(request):
    """The name of each backend in turn."""
    return request.param


@pytest.fixture(scope="session", params=["numpy", "native"])
def cpu_backend(request):
    """For work that is too large to emulate."""
    return request.param


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the reference data in ../shared")
    return SHARED / "data"


@pytest.fixture(scope="session")
def fci():
    """PySCF's module. Test files must import without it, since a GPU machine may lack it."""
    return pytest.importorskip("pyscf.fci")


@pytest.fixture
def iterative(monkeypatch):
    """Make the solver iterate on small sectors as it does on large ones."""
    monkeypatch.setattr("gpuci.solver.budget._DENSE", 0)
