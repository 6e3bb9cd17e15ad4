"""The emulator on correct kernels: the PTX run against NumPy, and the source against that run."""

import cupy
import emulator
import numpy as np
import pytest
import scipy.sparse
from emulator import sanitized
from toys import OPTIONS, TEMPLATES, TOYS, emulated, launch

pytestmark = pytest.mark.cuda


def mask_of(flags):
    return sum(int(bool(flag)) << lane for lane, flag in enumerate(flags))


@pytest.mark.parametrize(("name", "exponent"), [(TEMPLATES[0], 2), (TEMPLATES[1], 3)])
def test_templates_structs_and_calls(rng, name, exponent):
    values = rng.normal(size=140) + (1j * rng.normal(size=140) if "Complex" in name else 0)
    data, out = cupy.asarray(values), cupy.empty(70, values.dtype)
    view = np.array([(data[1:].data.ptr, 70, 2)], np.dtype("u8,i4,i2", align=True))
    with emulator.record_launches() as captures:
        launch(name, 2, 48, view, out)
    np.testing.assert_allclose(out.get(), values[1::2] ** exponent, rtol=1e-14)
    assert [capture.name for capture in captures] == [name] * emulator.active()


def test_local_arrays_constants_and_vector_loads(rng):
    text = emulator.compile_ptx(TOYS, options=OPTIONS, names=TEMPLATES)
    assert all(word in text for word in ("ld.local", "ld.const", "ld.global.v4", "call.uni"))
    values, out = rng.integers(-99, 99, (50, 4), np.int32), cupy.empty(50, np.int32)
    with emulator.record_launches():
        launch("sorted_dot", 1, 64, cupy.asarray(values), out, 50)
    expected = np.sort(values) * [1, -10, 100, -1000]
    assert out.get().tolist() == [expected[i, i % 4] for i in range(50)]


@pytest.mark.parametrize("threads", [1, 32, 1024])
def test_dynamic_shared_memory(rng, threads):
    values, out = rng.normal(size=(3, threads)), cupy.empty(3)
    with emulator.record_launches():
        arguments = cupy.asarray(values), out, values.size
        launch("block_sums", 3, threads, *arguments, shared_mem=8 * threads)
    np.testing.assert_allclose(out.get(), values.sum(axis=1), atol=1e-12)


def test_static_shared_memory_in_two_dimensions(rng):
    values, out = rng.integers(0, 999, (13, 21), np.int32), cupy.empty((21, 13), np.int32)
    with emulator.record_launches(), emulator.reversed_order():
        launch("transpose", (3, 2), (8, 8), cupy.asarray(values), out, 13, 21)
    np.testing.assert_array_equal(out.get(), values.T)


def test_shuffles_votes_and_matches(rng):
    values, out = rng.integers(0, 2**30, 64), cupy.empty((64, 14), np.int64)
    with emulator.record_launches():
        launch("collectives", 1, 64, cupy.asarray(values), out)
    for thread, row in enumerate(out.get().tolist()):
        second, lane = divmod(thread, 32)
        v = values.reshape(2, 32)[second]
        shuffles = [
            lane // 8 * 8 + 3,
            lane - 3 * (lane % 16 >= 3),
            lane + 5 * (lane < 27),
            lane ^ 6,
        ]
        assert row[:4] == v[shuffles].tolist()
        assert row[4:7] == [mask_of(v & 1), second, 1 - second]
        assert row[7:10] == [mask_of(v % 3 == v[lane] % 3), (2**32 - 1) * (1 - second), 1 - second]
        assert row[10] == (mask_of(v[:16] & 2) if lane < 16 else v[31])
        assert row[11:] == [(values & 1).sum(), 1, 0]


def test_bit_intrinsics(rng):
    values = [0, 1, 2**63, 2**64 - 1, *rng.integers(0, 2**64, 30, np.uint64).tolist()]
    out = cupy.empty((34, 9), np.uint64)
    with emulator.record_launches():
        launch("bit_tricks", 1, 64, cupy.asarray(np.array(values, np.uint64)), out, 34)
    for v, row in zip(values, out.get().tolist(), strict=True):
        low, octets = [k for k in range(32) if v >> k & 1], v.to_bytes(8, "little")
        assert row[:4] == [v.bit_count(), len(low), (v & -v).bit_length(), 64 - v.bit_length()]
        assert row[4:7] == [int(f"{v:064b}"[::-1], 2), v * v >> 64, [*low, *[2**32 - 1] * 3][2]]
        permuted = int.from_bytes(bytes(octets[k] for k in (7, 6, 1, 0)), "little")
        assert row[7:] == [v >> 13 & 0xFFFFFFFF, permuted]


def test_atomics(rng):
    values = rng.integers(-999, 999, 300, np.int32)
    counts, extremes = cupy.zeros(16, np.uint64), cupy.zeros(3, np.int32)
    with emulator.record_launches():
        launch("histogram", 5, 64, cupy.asarray(values), counts, extremes, 300)
    np.testing.assert_array_equal(counts.get(), np.bincount(values & 15))
    assert extremes.get().tolist() == [values.min(), values.max(), np.bitwise_xor.reduce(values)]


@pytest.mark.parametrize("n", [1, 31, 32, 33, 200])
def test_ballot_compaction(rng, n):
    strings = rng.integers(0, 2**12, n, np.uint64) << np.uint64(26)
    expected = scipy.sparse.csr_array(np.bitwise_count(strings[:, None] ^ strings) <= 4)
    starts, found = cupy.asarray(expected.indptr.astype(np.int64)), cupy.empty(expected.nnz, "i4")
    with emulator.record_launches():
        launch("neighbours", -(-n // 4), 128, cupy.asarray(strings), n, starts, found)
    np.testing.assert_array_equal(found.get(), expected.indices)


def test_syncwarp_from_two_branches_in_a_partial_warp():
    out = cupy.empty((38, 2), np.int32)
    with emulator.record_launches():
        launch("partial_warp", 1, 38, out, shared_mem=8 * 38)
    expected = [[t - 1 if t % 2 else -3 * (t + 1), 32 if t < 32 else 6] for t in range(38)]
    assert out.get().tolist() == expected


def tangled(x):
    for turn in range(40):
        if x % 7 == 0 and (x := (x + 1) % 2**32) % 2:
            continue
        rest = x & 0xFF
        while rest % 11:
            x = (x * 5 + rest) % 2**32
            if x % 101 == 0:
                return turn
            rest &= rest - 1
        x = (x // 3, x ^ x >> 9, x + 77, x + 77)[x % 4] % 2**32
    return x


def test_divergent_control_flow(rng):
    values, out = rng.integers(0, 2**32, 256, np.uint32), cupy.empty(256, np.uint32)
    with emulator.record_launches():
        launch("tangled", 1, 256, cupy.asarray(values), out)
    assert out.get().tolist() == [tangled(x) for x in values.tolist()]


@emulated
def test_recording_options_and_each_order():
    counter, tickets = cupy.zeros(1, np.int32), cupy.empty(128, np.int32)
    with emulator.record_launches(per_kernel=1, unordered=["take_tickets"]) as captures:
        for _ in range(3):
            launch("take_tickets", 2, 64, counter, tickets)
    (capture,) = captures
    with pytest.raises(emulator.ReplayError, match="depends on thread order"):
        emulator.replay(captures)
    with sanitized.SanitizedProgram(capture.source, capture.siblings) as host:
        orders = ("forward", "reversed", 1, 1, 2)
        runs = [np.frombuffer(host.run(capture, order)[1], np.int32).tolist() for order in orders]
    assert runs[0] == runs[1][::-1] == sorted(runs[2]) == list(range(128))
    assert runs[0] != runs[2] == runs[3] != runs[4]
    with pytest.raises(emulator.ReplayError, match="nothing was"), emulator.record_launches():
        counter.fill(0)


@emulated
def test_portable_context_switch(monkeypatch):
    monkeypatch.setenv("SIMT_UCONTEXT", "1")
    source = """extern "C" __global__ void mirror(int* out) {
        __shared__ int tile[64];
        tile[threadIdx.x] = threadIdx.x;
        __syncthreads();
        out[threadIdx.x] = tile[63 - threadIdx.x];
    }"""
    out = cupy.empty(64, np.int32)
    with emulator.record_launches():
        cupy.RawKernel(source, "mirror")((1,), (64,), (out,))
    assert out.get().tolist() == list(range(63, -1, -1))
