"""Ctrl-C and SIGTERM at awkward moments. Each signal is raised by the code that it interrupts."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from support.commands import N2, run
from support.stopping import assert_same, small_hamiltonian

import gpuci

BOTH = [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]


@pytest.fixture(scope="module")
def hamiltonian():
    return small_hamiltonian()


@pytest.fixture(autouse=True)
def usual_handler():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    ("program", "is_command"),
    [
        (["-m", "gpuci"], True),
        (["-X", "utf8", "-mgpuci"], True),
        (["gpuci"], True),
        (["-m", "package.script"], False),
        (["-c", "import gpuci"], False),
        (["-c", "import sys; sys.argv = ['gpuci', 'doctor']; import gpuci"], False),
        (["-c", "import sys; sys.argv = ['-m'] * 9; import gpuci"], False),
        (["-c", "import sys; del sys.argv; import gpuci"], False),
    ],
)
def test_ctrl_c_during_the_import_ends_only_the_command_quietly(program, is_command, tmp_path):
    (tmp_path / "numpy.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)")
    (tmp_path / "package").mkdir()
    for name in ("gpuci", "package/__init__.py"):
        (tmp_path / name).write_text("from gpuci.cli import main")
    process = subprocess.run(
        [sys.executable, *program, "solve", "gpuci"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(gpuci.__file__).parents[1])},
        capture_output=True,
        text=True,
    )
    if is_command:
        assert (process.returncode, process.stderr) == (130, "")
    else:
        assert "KeyboardInterrupt" in process.stderr


def test_a_second_ctrl_c_lets_the_command_tidy_up(tmp_path, monkeypatch):
    def interrupted(function):
        return lambda *arguments: signal.raise_signal(signal.SIGINT) or function(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", interrupted(os.fsync))
        patch.setattr("gpuci.cli.outputs.try_draft", lambda path: None)
        patch.setattr(os, "unlink", interrupted(os.unlink))
        outcome = run("build", N2, "--space", "cisd", "-o", tmp_path / "H.npz")
    assert (outcome.status, outcome.err) == (130, "gpuci: interrupted\n")
    assert not list(tmp_path.iterdir())
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(("number", "stop"), BOTH)
def test_signals_during_a_save_wait_for_it(number, stop, hamiltonian, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: [signal.raise_signal(number) for _ in range(2)])
    with pytest.raises(stop):
        gpuci.solve(hamiltonian, checkpoint=gpuci.Checkpoint(tmp_path / "job", every=0))
    assert list(tmp_path.iterdir()) == [tmp_path / "job"]


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(("number", "stop"), BOTH)
def test_a_signal_within_a_destructor_is_not_lost(number, stop, hamiltonian, tmp_path, iterative):
    class Garbage:
        def __del__(self):
            signal.raise_signal(number)

    def callback(step):
        steps.append(step.number)
        Garbage()

    steps = []
    with pytest.raises(stop):
        gpuci.solve(hamiltonian, checkpoint=gpuci.Checkpoint(tmp_path / "job"), callback=callback)
    assert steps == [1]
    assert (tmp_path / "job").exists()


def test_handlers_are_put_back_and_threads_need_none(hamiltonian, tmp_path):
    def solve(name):
        results.append(gpuci.solve(hamiltonian, checkpoint=gpuci.Checkpoint(tmp_path / name)))

    results, numbers = [], (signal.SIGINT, signal.SIGTERM)
    before = list(map(signal.getsignal, numbers))
    solve("main")
    (thread := threading.Thread(target=solve, args=["thread"])).start()
    thread.join()
    assert list(map(signal.getsignal, numbers)) == before
    assert_same(*results)
