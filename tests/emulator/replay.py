"""Captures launches from the PTX run, and checks that the unchanged source agrees with them."""

import contextlib
import struct
from collections import Counter, defaultdict

import numpy as np

from .machine import machine
from .memory import view
from .sanitized import ReplayError, SanitizedProgram

ORDERS = ("forward", "reversed", 1)
# NVRTC fuses multiplications with additions and g++ here does not. Relative to a buffer's
# largest new value.
_TOLERANCE = {8: 1e-12, 4: 1e-5}


class Capture:
    """One launch, with each allocation that its arguments point into, before and after."""

    def __init__(self, kernel, call, buffers):
        self._buffers = buffers
        self.name, self.source, self.call = kernel.name, kernel.module.source, call
        self.siblings = tuple(sorted(other.name for other in kernel.module.kernels.values()))
        self.extents, self.pointers = [], []
        for index, argument in enumerate(call.arguments):
            for position in range(0, len(argument) - 7, 8):
                (address,) = struct.unpack_from("=Q", argument, position)
                if extent := kernel.module.memory.find(address):
                    if extent not in self.extents:
                        self.extents.append(extent)
                    buffer = self.extents.index(extent)
                    self.pointers.append((index, position, buffer, address - extent[0]))
        self.before = self._contents()
        self.after = self.float_widths = None

    def _contents(self):
        return [self._shared(view(start, end - start)) for start, end in self.extents]

    def _shared(self, data):
        """One copy serves all the launches that read the same large table."""
        known = self._buffers.get(len(data))
        if known is None or not known.startswith(data):
            known = self._buffers[len(data)] = data.tobytes()
        return known

    def finish(self, float_widths):
        pairs = zip(self.before, self._contents(), strict=True)
        self.after = [old if old == new else new for old, new in pairs]
        self.float_widths = [float_widths.get(start, 0) for start, _ in self.extents]

    def __repr__(self):
        return f"kernel {self.name}, grid {self.call.grid}, block {self.call.block}"


class Recording:
    def __init__(self, per_kernel):
        self.captures, self._per_kernel, self._seen = [], per_kernel, Counter()
        self._buffers = {}

    def begin(self, kernel, call):
        if kernel.from_cupy:
            return None
        self._seen[kernel] += 1
        if self._per_kernel is not None and self._seen[kernel] > self._per_kernel:
            return None
        self.captures.append(Capture(kernel, call, self._buffers))
        return self.captures[-1]


def _first_difference(before, expected, actual, float_width):
    """The offset of the first byte that differs by more than rounding, or None."""
    if expected == actual:
        return None
    width = 8 if float_width & 8 else float_width
    if not width or len(expected) % width:
        different = np.frombuffer(expected, np.uint8) != np.frombuffer(actual, np.uint8)
        return int(different.argmax())
    words = [np.frombuffer(data, f"u{width}") for data in (before, expected, actual)]
    _, a, b = (column.view(f"f{width}") for column in words)
    with np.errstate(all="ignore"):
        written = (words[0] != words[1]) | (words[0] != words[2])
        scale = np.abs(a[written & np.isfinite(a)]).max(initial=0)
        close = (np.abs(a - b) <= _TOLERANCE[width] * scale) | (np.isnan(a) & np.isnan(b))
        for values in (a, b):  # integers that share a buffer with floats look subnormal
            close &= ~((values != 0) & (np.abs(values) < np.finfo(values.dtype).tiny))
    wrong = ~close & (words[1] != words[2])
    return width * int(wrong.argmax()) if wrong.any() else None


def _compare(capture, expected, actual, widths, problem):
    for buffer, row in enumerate(zip(capture.before, expected, actual, widths, strict=True)):
        if (offset := _first_difference(*row)) is not None:
            argument = next(pointer[0] for pointer in capture.pointers if pointer[2] == buffer)
            raise ReplayError(
                f"{capture}: {problem}, at byte {offset} of the allocation in argument {argument}"
            )


def _check(program, capture, orders, compare):
    first, *others = (program.run(capture, order) for order in orders)
    if not compare:
        return
    for order, result in zip(orders[1:], others, strict=True):
        problem = f"the result depends on thread order ({orders[0]} against {order})"
        _compare(capture, first, result, [0] * len(first), problem)
    if capture.after is not None:  # otherwise the PTX run faulted, and has raised
        _compare(capture, capture.after, first, capture.float_widths, "source and PTX disagree")


def replay(captures, *, orders=ORDERS, unordered=()):
    """Runs captured launches from their source under the sanitizers; raises ReplayError.

    Kernels whose names start with one of ``unordered`` are run, but their results not compared.
    """
    by_module = defaultdict(list)
    for capture in captures:
        by_module[capture.source, capture.siblings].append(capture)
    for (source, names), launches in by_module.items():
        with SanitizedProgram(source, names) as program:
            for capture in launches:
                _check(program, capture, orders, not capture.name.startswith(tuple(unordered)))


@contextlib.contextmanager
def capture_launches(*, per_kernel=None):
    """Yields the list that the RawKernel launches within are added to, for ``replay``."""
    recording = Recording(per_kernel)
    machine.recordings.append(recording)
    try:
        yield recording.captures
    finally:
        machine.recordings.remove(recording)


@contextlib.contextmanager
def record_launches(*, orders=ORDERS, per_kernel=None, unordered=()):
    """Captures every RawKernel launch within, and replays them all on the way out.

    ``per_kernel`` keeps only the first so many launches of each kernel. It yields the list of
    captures, which on a GPU stays empty.
    """
    with capture_launches(per_kernel=per_kernel) as captures:
        yield captures
    if machine.installed and not captures:
        raise ReplayError("no RawKernel was launched, so nothing was checked")
    replay(captures, orders=orders, unordered=unordered)
