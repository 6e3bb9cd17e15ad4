"""Builds a CUDA source as a host program under ASan and UBSan, and runs launches in it."""

import os
import struct
import subprocess
import tempfile

from . import toolchain

_SANITIZE = ["-fsanitize=address,undefined,bounds-strict", "-fno-sanitize-recover=all"]
_COMMON = ["-std=c++17", "-g1", "-w", "-fno-exceptions", "-fno-extern-tls-init"]
_SIMT = toolchain.HERE / "simt"
_NAMED_ORDERS = {"forward": -1, "reversed": -2}
_LARGE, _MOST_CONSTANTS = 1 << 20, 128  # Inputs of this size are sent once; see main.cpp.


class ReplayError(AssertionError):
    """A kernel failed a sanitizer, broke a rule of SIMT, or gave another result."""


def _runtime():
    """The scheduler is not instrumented: it is not under test, and most time is spent in it."""
    flags = [*_COMMON, "-O2", *(["-DSIMT_UCONTEXT"] if os.environ.get("SIMT_UCONTEXT") else [])]

    def build(path):
        toolchain.run_tool(toolchain.COMPILER, *flags, "-c", _SIMT / "main.cpp", "-o", path)

    return toolchain.cached("runtime.o", (flags, toolchain.texts("simt")), build)


def _dynamic_shared(object_file):
    """Assembly that defines every ``extern __shared__`` array at one place."""
    symbols = (
        line.split() for line in toolchain.run_tool("readelf", "-sW", object_file).split("\n")
    )
    names = ["simt_dynamic_shared", *(row[-1] for row in symbols if "TLS" in row and "UND" in row)]
    labels = "".join(f".globl {name}\n.type {name}, %tls_object\n{name}:\n" for name in names)
    return (
        f'.section .tbss,"awT",%nobits\n.balign 128\n{labels}.zero {128 << 10}\n'
        '.section .note.GNU-stack,"",%progbits\n'
    )


def _executable(source, names):
    table = "".join(f"    simt::describe<&{name}>(&{name}),\n" for name in names)
    main = '#include "simt.h"\n#include "source.cu"\n'
    main += f"const simt::Kernel simt::kernels[] = {{\n{table}}};\n"
    options = [word for word in source.options if word.startswith(("-D", "-U", "-I"))]
    if any(word.endswith("c++20") for word in source.options):
        options.append("-std=c++20")
    flags = [*_COMMON, *_SANITIZE, "-Og", "-ffp-contract=off", "-fno-strict-aliasing", *options]
    runtime = _runtime()

    def build(path):
        here, compiler = path.parent, toolchain.COMPILER
        (here / "source.cu").write_text(source.text)
        (here / "kernels.cpp").write_text(main)
        kernels = here / "kernels.o"
        toolchain.run_tool(
            compiler, *flags, f"-I{_SIMT}", "-c", here / "kernels.cpp", "-o", kernels
        )
        (here / "shared.s").write_text(_dynamic_shared(kernels))
        # A fixed load address cannot collide with ASan's heap, as a randomised one may.
        parts = kernels, runtime, here / "shared.s"
        toolchain.run_tool(compiler, *_SANITIZE, "-no-pie", *parts, "-o", path)

    return toolchain.cached("replay", (source.text, main, flags, runtime.name), build)


def _numbers(*values):
    return struct.pack(f"={len(values)}q", *values)


class SanitizedProgram:
    """A running host build of a Source with the named kernels. Use it as a context manager."""

    def __init__(self, source, names):
        self._names = list(names)
        self._constants = []
        self._path = _executable(source, self._names)

    def __enter__(self):
        self._log = tempfile.TemporaryFile()
        environment = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
        environment["ASAN_OPTIONS"] = (
            "detect_leaks=0:detect_stack_use_after_return=0:redzone=512:quarantine_size_mb=4"
        )
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(
            [self._path], stdin=pipe, stdout=pipe, stderr=self._log, env=environment
        )
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.communicate()
        self._log.close()

    def _send(self, blobs, constant):
        write = self._process.stdin.write
        write(_numbers(len(blobs)))
        for blob, is_constant in zip(blobs, constant, strict=True):
            is_new = not is_constant or blob not in self._constants
            if is_constant and is_new:
                self._constants.append(blob)
            write(_numbers(self._constants.index(blob) + 1 if is_constant else 0, len(blob)))
            write(blob if is_new else b"")

    def run(self, capture, order):
        """The buffers after the launch. The order is "forward", "reversed" or a shuffle's seed."""
        call, process = capture.call, self._process
        head = (_NAMED_ORDERS.get(order, order), self._names.index(capture.name))
        after = capture.after or [None] * len(capture.before)
        constant = [
            len(old) >= _LARGE and old is new and len(self._constants) < _MOST_CONSTANTS
            for old, new in zip(capture.before, after, strict=True)
        ]
        process.stdin.write(_numbers(*head, *call.grid, *call.block, call.shared_bytes))
        self._send(capture.before, constant)
        self._send(call.arguments, [False] * len(call.arguments))
        process.stdin.write(
            _numbers(len(capture.pointers), *(n for row in capture.pointers for n in row))
        )
        process.stdin.flush()
        buffers = [
            buffer if kept else process.stdout.read(len(buffer))
            for buffer, kept in zip(capture.before, constant, strict=True)
        ]
        if process.stdout.read(1) != b".":
            status = process.wait()
            self._log.seek(0)
            report = self._log.read().decode(errors="replace").split("Shadow bytes")[0]
            raise ReplayError(f"{capture}, order {order}, exit status {status}:\n{report[-5000:]}")
        return buffers


def check_syntax(text):
    """Raises BuildError unless the host compiler accepts this CUDA source."""
    with tempfile.NamedTemporaryFile("w", suffix=".cpp", encoding="utf-8") as file:
        file.write(f'#include "simt.h"\n{text}')
        file.flush()
        toolchain.run_tool(toolchain.COMPILER, *_COMMON, f"-I{_SIMT}", "-fsyntax-only", file.name)
