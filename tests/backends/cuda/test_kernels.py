"""What every declared kernel must pass. A new kernel needs no line here."""

import re
from pathlib import Path

import emulator
import ladder
import pytest

from gpuci.backends import load_backend
from gpuci.backends.cuda.launcher import source_text
from gpuci.backends.pieces import small_pieces
from gpuci.backends.selftest import CHECKS, problems

pytestmark = pytest.mark.cuda

SOURCES = sorted(path.name for path in Path(__file__).parents[3].glob("kernels/device/*.cu"))


@pytest.mark.parametrize("source", SOURCES)
def test_every_kernel_is_declared(source):
    written = re.findall(
        r"__global__\s+void\s+(?:(?:__|GPUCI_)\w+\([^;{]*?\)\s+(?=\w+\())?(\w+)",
        source_text(source),
    )
    assert set(written) == {kernel.name for kernel, _ in ladder.instances(source).values()}


def test_every_source_is_checked():
    assert ladder.sources() == SOURCES


@pytest.mark.parametrize("source", SOURCES)
def test_no_atomics_that_round_or_that_loop(source):
    text = emulator.compile_ptx(
        source_text(source), options=ladder.OPTIONS, names=list(ladder.instances(source))
    )
    assert not re.search(r"\b(atom|red)\.\S*\.f\d\d", text)
    # In shared memory, hardware makes a 64-bit addition a loop of compare-and-swap.
    assert not re.search(r"\b(atom|red)\.shared\.add\.u64", text)


@pytest.mark.parametrize("newest", [False, True], ids=["sm_70", "sm_120"])
@pytest.mark.parametrize("source", SOURCES)
def test_compiles_without_spills(source, newest):
    # A user's own toolkit may have a narrower range than the one in the test extra.
    known = [arch for arch in emulator.supported_architectures() if 70 <= arch <= 120]
    ladder.check_compiles(source, max(known) if newest else min(known))


@pytest.mark.parametrize("source", SOURCES)
def test_declarations_match_the_code(source):
    ladder.check_signatures(source)


def test_self_test_reaches_a_second_tile_batch_and_pass():
    problem = next(each for each in problems(quick=False) if each.in_pieces)
    for check, kernel, count in [
        ("sparse matrix", "file_cliques", 2),  # The check builds two indexes and two matrices.
        ("sparse matrix", "sort_rows", 2),
        ("product space", "copy_pieces", 8),  # It multiplies four vectors, with two spins.
        ("heat-bath screening", "sum_second_order", 2),
    ]:
        with ladder.launches() as launched, small_pieces():
            list(CHECKS[check](load_backend("cuda"), problem))
        assert launched.count(kernel) > count, kernel
    assert len(problem.dets) > 256 and len(problem.space.beta_strings) > 32


def test_self_test_launches_every_instance_and_the_sanitizers_accept_it():
    with emulator.capture_launches(per_kernel=4) as captures:
        ladder.check_self_test()
    if emulator.active():
        missing = set(ladder.instances()) - {capture.name for capture in captures}
        assert not missing, "no check in gpuci/backends/selftest/checks.py launches these"
        ladder.replay(captures)
