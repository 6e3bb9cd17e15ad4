"""The work of the kernels, counted by the emulator. docs/cuda-testing.md lists the figures."""

from unittest import mock

import cupy
import emulator
import ladder
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.locations import ROOT
from support.problems import random_integrals
from support.states import random_array, random_product

import gpuci
from gpuci.backends import load_backend
from gpuci.backends.cuda import opposite_spin
from gpuci.backends.cuda.launcher import OPTIONS, Kernel, source_text
from gpuci.backends.heat_bath import Sources
from gpuci.backends.pieces import small_pieces
from gpuci.backends.protocol import EntryFilter
from gpuci.hamiltonian.distributed.product import StringPartition

pytestmark = pytest.mark.cuda


def total(log, name=""):
    chosen = (counted for kernel, counted in log.counters().items() if name in kernel)
    return sum(chosen, emulator.Counters())


def traced_product(multiplier, size):
    vector = cupy.asarray(np.ones((1, size)))
    with emulator.trace() as log:
        multiplier.multiply(vector, cupy.empty_like(vector), 0.0)
    return log


@pytest.fixture(scope="module")
def nitrogen():
    """A selected list in cc-pVDZ, with about 90 entries in a row."""
    ints = gpuci.read_fcidump(ROOT / "benchmarks" / "molecules" / "n2_ccpvdz.fcidump.xz")
    return ints, gpuci.select(ints, max_determinants=6000, search=False, backend="native")


def test_work_per_entry_of_a_list(nitrogen):
    ints, dets = nitrogen[0], nitrogen[1].determinants
    coupling = load_backend("cuda").couple(ints.tables, dets, dets)
    with emulator.trace() as log:
        entries = len(coupling.store(EntryFilter()).data)
    assert log.sorted_bytes == 0
    assert total(log).instructions < 42 * entries
    assert total(log).store_bytes < 25 * entries
    assert total(traced_product(coupling, len(dets))).instructions < 13.5 * entries


def test_a_davidson_step_has_one_upload_and_one_wait():
    ints = gpuci.read_fcidump(ROOT / "examples" / "n2.fcidump")
    dets, marks = gpuci.excitation_space(gpuci.lowest_determinant(ints), level=4), []

    def mark(_):
        uploads = sum(copy.direction == "to_device" for copy in log.copies)
        marks.append((len(log.launches), log.waits, uploads))

    with emulator.trace() as log:
        gpuci.solve(gpuci.Hamiltonian(ints, dets, backend="cuda"), irrep=1, callback=mark)
    steps = np.diff(marks, axis=0)
    assert (np.median(steps, axis=0) <= [8, 1, 1]).all()
    assert steps[:, 1].mean() < 1.5  # The first and last steps of a run wait more often.


def test_only_the_chosen_candidates_leave_the_device(nitrogen):
    ints, state = nitrogen
    dets, heat_bath = state.determinants[:20], load_backend("cuda").heat_bath(ints.tables, (5, 5))
    sources = Sources(dets, np.linspace(1, 2, 20), np.full(20, 1e-2))
    assert len(heat_bath.candidates(dets, sources, 1 << 26)[2]) > 1000
    with emulator.trace() as log:
        chosen = len(heat_bath.candidates(dets, sources, 1 << 26, 100)[2])
    assert chosen < 120 and log.bytes_to_host < 24 * chosen + 100


def test_launches_and_scratch_of_16_electrons_in_16_orbitals():
    """The product is too large to emulate, so no kernel runs."""
    emulator.machine.require_emulation()
    tables, space = random_integrals(16, (8, 8))[0].tables, gpuci.fci_space(16, (8, 8))
    native = load_backend("native").product(tables, space, None)
    with (
        mock.patch("gpuci.backends.factored_block.shared_factors", return_value=native.factors),
        mock.patch("gpuci.backends.cuda.product.GroupedMatrix"),
        mock.patch.object(Kernel, "launch") as launch,
    ):
        block = load_backend("cuda").product(tables, space, None)
        vector = cupy.empty((1, len(space)))
        block.multiply(vector, vector, 0.0)
        assert 4 <= launch.call_count <= 20
        part = block.part(StringPartition(block.layout, 3, 8).layout)
    # The only scratch holds transposed pieces of 32 rows.
    assert len(part._same_spin._pieces) < 0.15 * len(block._same_spin._pieces)


def test_global_stores_of_a_full_product():
    tables, space = random_integrals(10, (5, 2))[0].tables, gpuci.fci_space(10, (5, 2))
    counted = total(traced_product(load_backend("cuda").product(tables, space, None), len(space)))
    assert counted.atomics == 0 and counted.store_bytes < 64 * len(space)


def test_a_sampled_product_computes_only_the_excitations_that_exist():
    alpha, beta = (random_product(20, (3, 3), n * n).alpha_strings for n in (500, 60))
    space = gpuci.product_space(alpha, beta, 20)
    block = load_backend("cuda").product(random_integrals(20, (3, 3))[0].tables, space, None)
    terms, links = (len(x.links.links) for x in (block.factors.alpha, block.factors.beta))
    terms -= 2 * len(alpha)  # The three number operators of a string are one term.
    done = total(traced_product(block, len(space)), "multiply_opposite").fmas
    assert 0.8 * done < terms * links <= done


@pytest.mark.parametrize("kind", ["restricted", "complex"])
@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.parametrize("worth_tiles", [0, 2], ids=["tiles", "lists"])
def test_lists_and_tiles_of_excitations_give_the_same_product(kind, in_pieces, worth_tiles):
    """An α string has more excitations than one pass takes, with complex integrals."""
    ints = random_integrals(14, (3, 2), kind)[0]
    alpha, beta = (
        gpuci.fci_space(14, (3, 2)).alpha_strings,
        random_product(14, (2, 2), 40).alpha_strings,
    )
    space = gpuci.product_space(alpha[:330], beta, 14)
    vector = random_array((len(space),), is_complex=kind == "complex")
    with mock.patch.object(opposite_spin, "_WORTH_TILES", worth_tiles), small_pieces(in_pieces):
        found = gpuci.Hamiltonian(ints, space, backend="cuda") @ vector
    assert_allclose(found, gpuci.Hamiltonian(ints, space, backend="numpy") @ vector, atol=1e-10)


def hot_instances(source):
    return [
        name
        for name, (kernel, bindings) in ladder.instances(source).items()
        if kernel.hot and bindings.get("W", "1") == "1" and bindings.get("T", "double") == "double"
    ]


@pytest.mark.parametrize("source", [x for x in ladder.sources() if hot_instances(x)])
def test_registers_and_tensor_cores_of_an_h100(source):
    hot = hot_instances(source)
    is_tiled = source in ("opposite_spin.cu", "same_spin.cu", "rdm.cu")
    found = emulator.kernel_resources(source_text(source), 90, options=OPTIONS, names=hot)
    for name in hot:
        assert found[name].spill_bytes == 0, name
        assert found[name].registers <= (168 if is_tiled else 72), name
    if is_tiled:
        text = emulator.compile_ptx(source_text(source), arch=90, options=OPTIONS, names=hot)
        assert "mma.sync" in text
