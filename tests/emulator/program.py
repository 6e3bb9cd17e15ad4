"""Loaded PTX modules and their kernels, and the call into the interpreter."""

import ctypes
import functools
import re
import threading
from array import array
from ctypes import c_char, c_uint32, c_uint64, c_void_p
from dataclasses import dataclass, field

import numpy as np

from . import flow, ptx, toolchain
from .lower import Lowering
from .memory import CudaError, map_pages, view

BRANCH_LIMIT = 200_000_000  # per block; past it the kernel is taken to loop for ever
_FLAGS = "-std=c++17 -O2 -march=native -ffp-contract=off -fno-math-errno -fno-strict-aliasing"
_INSTRUCTION = np.dtype(
    [
        ("run", "u8"),
        *((name, "i4") for name in ("kind", "target", "mode", "count")),
        ("r", "i4", 6),
        ("offset", "i8"),
    ]
)
_running = threading.Lock()


class _Ranges(ctypes.Structure):
    _fields_ = (("begin", c_void_p), ("end", c_void_p), ("count", c_uint64))

    def __init__(self, starts, ends):
        super().__init__(starts.buffer_info()[0], ends.buffer_info()[0], len(starts))


class _Launch(ctypes.Structure):
    _fields_ = (
        *((name, c_uint64) for name in ("code", "instructions", "registers")),
        *((name, c_uint64) for name in ("constants", "constant_count")),
        ("grid", c_uint32 * 3),
        ("block", c_uint32 * 3),
        ("params", ctypes.c_char_p),
        *((f"{name}_bytes", c_uint64) for name in ("param", "local", "shared", "dynamic_shared")),
        ("global_ranges", _Ranges),
        ("shared_ranges", _Ranges),
        *((name, c_uint64) for name in ("float_widths", "counters", "count_sectors", "reversed")),
        *((name, c_uint64) for name in ("branch_limit", "fault_pc")),
        ("message", c_char * 400),
    )


@functools.cache
def _interpreter():
    def build(path):
        sources = sorted((toolchain.HERE / "interpreter").glob("*.cpp"))
        flags = [*_FLAGS.split(), "-fPIC", "-shared"]
        toolchain.run_tool(toolchain.COMPILER, *flags, *sources, "-o", path)

    inputs = (_FLAGS, toolchain.texts("interpreter"))
    library = ctypes.CDLL(str(toolchain.cached("interpreter.so", inputs, build)))
    library.find_handler.restype = c_uint64
    return library


@functools.cache
def _find_handler(name):
    return _interpreter().find_handler(name.encode())


@dataclass(frozen=True)
class Source:
    """The CUDA text of a module, with the C++ expression for each mangled kernel name."""

    text: str
    options: tuple = ()
    expressions: dict = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Call:
    """One launch: its shape, and the bytes of each parameter."""

    grid: tuple
    block: tuple
    shared_bytes: int
    arguments: tuple


class Module:
    def __init__(self, text, device, memory):
        self.functions, self.variables = ptx.parse(text)
        self.device, self.memory = device, memory
        self.source = None  # a Source, once CuPy's compiler has told us
        self.kernels = {name: Kernel(self, f) for name, f in self.functions.items() if f.is_kernel}
        self._storage = {}

    def address(self, name):
        """Where a __device__ or __constant__ variable lives; placed when first needed."""
        if name not in self._storage:
            variable = self.variables[name]
            _, address = self._storage[name] = map_pages(variable.size)
            self.memory.claim(address, variable.size, poison=False)
            items = re.findall(r"[^{},\s]+", variable.initializer or "")
            values = np.array([self._initial_value(item) for item in items], np.uint64)
            data = values.astype(f"u{int(variable.type[1:]) // 8}").view(np.uint8)
            view(address, variable.size)[: data.size] = data
        return self._storage[name][1]

    def _initial_value(self, item):
        if pointer := re.fullmatch(r"(?:generic\()?([A-Za-z_$][\w$]*)\)?(?:\+(\d+))?", item):
            return self.address(pointer[1]) + int(pointer[2] or 0)
        return ptx.literal(item)

    def unload(self):
        for _, address in self._storage.values():
            self.memory.release(address)
        self._storage.clear()


class Kernel:
    """An entry point, translated when first used."""

    def __init__(self, module, function):
        self.module, self.function = module, function
        self.max_dynamic_shared = None  # set by cuFuncSetAttribute

    @property
    def name(self):
        """As the caller spelt it, such as ``fill<1, double>``."""
        expressions = self.module.source.expressions if self.module.source else {}
        return expressions.get(self.function.name, self.function.name)

    @property
    def from_cupy(self):
        """Whether CuPy generated the kernel, or it has no source to tell by."""
        source = self.module.source
        generated = source is None or "cupy/carray.cuh" in source.text
        return generated or self.name.startswith(("cupy_", "cupyx_"))

    @functools.cached_property
    def layout(self):
        return Lowering(self.module, self.function, _find_handler)

    @functools.cached_property
    def static_shared_bytes(self):
        return sum(end - begin for begin, end in self.layout.shared.values())

    @functools.cached_property
    def ops(self):
        return flow.lay_out(self.layout.ops)

    @functools.cached_property
    def _tables(self):
        rows = [
            (op.handler, op.kind, op.target or 0, op.mode, op.count, op.registers or 0, op.offset)
            for op in self.ops
        ]
        constants = np.array(list(self.layout.constants.items()), np.uint64)
        return np.array(rows, _INSTRUCTION), constants

    def run(self, call, *, count_sectors=False, reverse=False):
        """Executes a launch.

        Returns a row of (executions, lanes, sectors, bytes) for each of ``ops``, and the widths
        of the floating-point values stored, by start of allocation.
        """
        layout, (code, constants) = self.layout, self._tables
        params = bytearray(layout.param_bytes)
        for offset, argument in zip(layout.param_offsets, call.arguments, strict=True):
            params[offset : offset + len(argument)] = argument
        shared_end = layout.dynamic_shared_start + call.shared_bytes
        extents = [*layout.shared.values(), (layout.dynamic_shared_start, shared_end)]
        shared = [array("Q", column) for column in zip(*extents, strict=True)]
        starts, ends = self.module.memory.ranges()
        widths = np.zeros(len(starts), np.uint8)
        counters = np.zeros((len(code), 4), np.uint64)
        launch = _Launch(
            *(code.ctypes.data, len(code), len(layout.registers)),
            *(constants.ctypes.data, len(constants), call.grid, call.block),
            *(bytes(params), len(params), layout.local_bytes, shared_end, call.shared_bytes),
            *(_Ranges(starts, ends), _Ranges(*shared), widths.ctypes.data, counters.ctypes.data),
            *(count_sectors, reverse, BRANCH_LIMIT),
        )
        with _running:
            status = _interpreter().run(ctypes.byref(launch))
        if status:
            where = self.ops[launch.fault_pc].text
            raise CudaError(status, f"kernel {self.name}, {launch.message.decode()} [{where}]")
        return counters, {starts[k]: int(widths[k]) for k in widths.nonzero()[0]}
