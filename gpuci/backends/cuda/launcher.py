"""How CUDA kernels are declared, compiled with NVRTC and launched.

An instance is a kernel with one choice of its template arguments.
"""

import importlib
import itertools
import pkgutil
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import cupy

from ...errors import TooLargeError
from . import device
from .signatures import Bindings, Packer, Struct, read_kernel, read_struct, template_argument

SCALARS = ("double", "Complex")  # The template argument T: the type of the integrals.
WORDS = (1, 0)  # The template argument W: strings of one 64-bit word, or of any length.
WARP_SIZE = 32
_USUAL_SHARED_BYTES = 32 << 10  # For more dynamic shared memory, a kernel's limit is raised.
_MAX_BLOCKS = 2**31 - 1

_REGISTRY: list["Kernel"] = []
OPTIONS = ("-std=c++17",)

_PACKAGE = Path(__file__).resolve().parents[2]
# Installed, the kernels are inside the package; in a checkout they are beside it.
_ROOT = _PACKAGE if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent
DEVICE_FOLDER = _ROOT / "kernels" / "device"
_INCLUDE = re.compile(r'^#include "(.+)".*$', re.MULTILINE)


@dataclass(frozen=True)
class Grid:
    """The shape of a launch. It is one-dimensional, since CUDA's other axes stop at 65,535."""

    blocks: int
    threads: int
    shared_bytes: int = 0


def per_thread(count: int, threads: int = 256) -> Grid:
    """A grid of at least `count` threads, which thread_number() in warp.cuh numbers."""
    return Grid(-(-count // threads), threads)


def per_warp(count: int) -> Grid:
    """A grid of at least `count` warps, in small blocks, since each waits for its slowest warp."""
    return per_thread(count * WARP_SIZE, 128)


@dataclass
class _Instance:
    """A kernel with its template arguments, on one device.

    Attributes
    ----------
    has_all_shared
        Whether it has been allowed all the shared memory that the device offers.
    """

    bindings: Bindings
    packers: list[Packer]
    function: Any = None
    has_all_shared: bool = False


class Kernel:
    """A `__global__` function in namespace gpuci. Each instance is compiled when first launched.

    `KernelFile.kernel` describes the arguments.
    """

    def __init__(
        self, source: str, name: str, hot: bool, unordered: bool, choices: Mapping[str, Any]
    ) -> None:
        self.source, self.name, self.hot, self.unordered = source, name, hot, unordered
        keys, self.parameters = read_kernel(source_text(source), name)
        self.templates = {key: list(map(template_argument, choices[key])) for key in keys}
        self._prepared: dict[Any, _Instance] = {}
        _REGISTRY.append(self)

    def instances(self) -> Iterator[Bindings]:
        for values in itertools.product(*self.templates.values()):
            yield dict(zip(self.templates, values, strict=True))

    def expression(self, bindings: Bindings) -> str:
        """The C++ name of one instance."""
        values = (bindings[key] for key in self.templates)
        spelled = ", ".join(f"gpuci::{v}" if v[0] in "Ciu" else v for v in values)
        return f"gpuci::{self.name}" + (f"<{spelled}>" if spelled else "")

    def compiled(self, bindings: Bindings) -> Any:
        """CuPy's function for one instance, which loads itself on each device that calls it."""
        return _compiled(source_text(self.source), self.expression(bindings))

    def launch(self, grid: Grid, *arguments: Any, **template: Any) -> None:
        """Check the arguments, and queue the kernel on the current stream of the current device."""
        number = cupy.cuda.runtime.getDevice()
        key = (number, *template.items())
        if (instance := self._prepared.get(key)) is None:
            instance = self._prepared.setdefault(key, self._prepare(template))
        if len(arguments) != len(instance.packers):
            raise TypeError(f"{self.name} takes {list(self.parameters)}, not {len(arguments)}")
        packed = [pack(x, number) for pack, x in zip(instance.packers, arguments, strict=True)]
        if grid.blocks > _MAX_BLOCKS:
            raise TooLargeError(f"{self.name} passes CUDA's limit of blocks; use a smaller space")
        if not grid.blocks:  # CuPy would launch one block for none.
            return
        if instance.function is None:
            instance.function = self.compiled(instance.bindings)
        if grid.shared_bytes > _USUAL_SHARED_BYTES and not instance.has_all_shared:
            most = device.limits().block_bytes - instance.function.shared_size_bytes
            instance.function.max_dynamic_shared_size_bytes = most
            instance.has_all_shared = True
        self.start(instance.function, grid, tuple(packed))

    def start(self, function: Any, grid: Grid, packed: tuple[Any, ...]) -> None:
        """Queue the kernel. This is a method of its own so that a profiler can wrap it."""
        function((grid.blocks,), (grid.threads,), packed, shared_mem=grid.shared_bytes)

    def _prepare(self, template: Mapping[str, Any]) -> _Instance:
        bindings = {key: template_argument(value) for key, value in template.items()}
        if bindings not in self.instances():
            raise TypeError(f"{self.name} has no instance {bindings}")
        kinds = self.parameters.items()
        return _Instance(bindings, [Packer(x, bindings, f"{self.name}: {key}") for key, x in kinds])


@dataclass(frozen=True)
class KernelFile:
    """A file of kernels/device. The types of its kernels and structs are read from its code."""

    name: str

    def kernel(
        self, name: str, *, hot: bool = False, unordered: bool = False, **choices: Sequence[Any]
    ) -> Kernel:
        """Declare one of the file's kernels.

        Parameters
        ----------
        hot
            Whether it is critical for speed. The tests then require that its instances for
            one-word strings compile without register spills.
        unordered
            Whether integer atomics make its raw output depend on the order of threads.
        choices
            The arguments that each template parameter can take, unless they are the usual ones.
        """
        usual = {"T": SCALARS, "W": WORDS, "Spilled": (False, True)}
        return Kernel(self.name, name, hot, unordered, usual | choices)

    def struct(self, name: str) -> Struct:
        return read_struct(source_text(self.name), name)


def registered_kernels() -> list[Kernel]:
    """Every kernel that a module of this package declares."""
    package = importlib.import_module(__package__)
    for module in pkgutil.walk_packages(package.__path__, f"{__package__}."):
        importlib.import_module(module.name)
    return sorted(_REGISTRY, key=lambda kernel: (kernel.source, kernel.name))


@cache
def _compiled(text: str, expression: str) -> Any:
    module = cupy.RawModule(code=text, options=OPTIONS, name_expressions=(expression,))
    return module.get_function(expression)


@cache
def source_text(name: str) -> str:
    """The text of a file in kernels/device, with headers inlined, since CuPy's cache omits them."""
    seen: set[Path] = set()

    def expand(path: Path) -> str:
        if path in seen:
            return ""
        seen.add(path)
        text = path.read_text(encoding="utf-8").replace("#pragma once\n", "")
        return _INCLUDE.sub(lambda match: expand((path.parent / match[1]).resolve()), text)

    return expand(DEVICE_FOLDER / name)
