"""The pool of host threads."""

import os
import subprocess
import sys

import pytest

FORKED = """
import os, signal, time
from gpuci.runtime.threads import side_by_side

calls = [lambda: time.sleep(0.05) or 1] * 8
side_by_side(calls)
if not (child := os.fork()):
    signal.alarm(20)
    os._exit(sum(side_by_side(calls)))
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_gets_a_pool_of_its_own():
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, env=environment)
    assert done.stdout.split() == [b"8"]
