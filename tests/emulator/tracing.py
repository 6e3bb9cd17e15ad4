"""A log of launches and copies, with each launch's counters."""

import contextlib
import math
import re
from dataclasses import astuple, dataclass, field

from .machine import machine, require_emulation

_SHARED_ACCESS = re.compile(r"(?:ld|st|atom|red)\S*\.shared\S*?(?:\.v(\d))?\.[a-z](\d+)$")


def _ratio(numerator, denominator):
    return numerator / denominator if denominator else math.nan


@dataclass(frozen=True)
class Counters:
    """Totals over warp-level PTX instructions; loads and stores are those of global memory.

    `fmas` counts each lane's FP64 multiply-adds, and `shared_bytes` what each reads or writes in
    shared memory.
    """

    instructions: int = 0
    lanes: int = 0
    loads: int = 0
    load_sectors: int = 0
    load_bytes: int = 0
    stores: int = 0
    store_sectors: int = 0
    atomics: int = 0
    store_bytes: int = 0
    fmas: int = 0
    shared_bytes: int = 0

    def __add__(self, other):
        return Counters(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def active_lane_share(self):
        return _ratio(self.lanes, 32 * self.instructions)

    @property
    def sectors_per_load(self):
        """32-byte sectors: 1 for a broadcast, 8 for consecutive doubles, 32 at worst."""
        return _ratio(self.load_sectors, self.loads)

    @property
    def sectors_per_store(self):
        return _ratio(self.store_sectors, self.stores)

    @property
    def load_efficiency(self):
        """The share of the bytes fetched that some lane asked for."""
        return _ratio(self.load_bytes, 32 * self.load_sectors)


@dataclass(frozen=True)
class Launch:
    """A kernel launch, or a library call (which has no grid and counts nothing)."""

    name: str
    device: int
    stream: int
    from_cupy: bool = True
    grid: tuple = ()
    block: tuple = ()
    shared_bytes: int = 0
    _ops: list = field(default=(), repr=False, compare=False)
    _counts: object = field(default=None, repr=False, compare=False)

    def _rows(self):
        rows = self._counts.tolist() if self._ops else ()
        return [(op, *row) for op, row in zip(self._ops, rows, strict=True) if row[0]]

    @property
    def counters(self):
        totals = dict.fromkeys(Counters.__dataclass_fields__, 0)
        for op, executions, lanes, sectors, size in self._rows():
            totals["instructions"] += executions * op.counted
            totals["lanes"] += lanes * op.counted
            opcode = next((word for word in op.text.split() if word[0] != "@"), "")
            if opcode.startswith("fma") and opcode.endswith("f64"):
                totals["fmas"] += lanes * op.counted
            if access := _SHARED_ACCESS.match(opcode):
                each = int(access[1] or 1) * int(access[2]) // 8
                totals["shared_bytes"] += lanes * op.counted * each
            if not sectors:
                continue
            if opcode.startswith("st"):
                totals["stores"] += executions
                totals["store_sectors"] += sectors
                totals["store_bytes"] += size
            elif opcode.startswith(("atom", "red")):
                totals["atomics"] += executions
            elif not opcode.startswith("ld.const"):
                totals["loads"] += executions
                totals["load_sectors"] += sectors
                totals["load_bytes"] += size
        return Counters(**totals)

    def profile(self):
        """The PTX that ran, with executions, mean active lanes and mean sectors of each line."""
        lines = [f"{'executed':>10} {'lanes':>5} {'sectors':>7}"]
        for op, executions, lanes, sectors, _ in self._rows():
            if op.counted:
                traffic = f"{sectors / executions:.1f}" if sectors else ""
                lines.append(f"{executions:10} {lanes / executions:5.1f} {traffic:>7}  {op.text}")
        return "\n".join(lines)


@dataclass(frozen=True)
class Copy:
    direction: str  # "to_device", "to_host" or "on_device"
    size: int
    device: int
    stream: int


@dataclass(eq=False)
class Trace:
    launches: list = field(default_factory=list)
    copies: list = field(default_factory=list)
    waits: int = 0  # The times that the host waited for the device.
    sorted_bytes: int = 0  # The keys that were given to Thrust's sorts.

    @property
    def bytes_to_host(self):
        return sum(copy.size for copy in self.copies if copy.direction == "to_host")

    @property
    def bytes_to_device(self):
        return sum(copy.size for copy in self.copies if copy.direction == "to_device")

    def counters(self):
        """Totals by kernel name, leaving out CuPy's own kernels."""
        totals = {}
        for launch in self.launches:
            if not launch.from_cupy:
                totals[launch.name] = totals.get(launch.name, Counters()) + launch.counters
        return totals


@contextlib.contextmanager
def trace():
    """Yields a Trace of all that happens within. On a GPU it skips the test."""
    require_emulation()
    log = Trace()
    machine.traces.append(log)
    try:
        yield log
    finally:
        machine.traces.remove(log)


def log_launch(name, stream, *details):
    for log in machine.traces:
        log.launches.append(Launch(name, machine.current.device, stream, *details))


def log_wait():
    for log in machine.traces:
        log.waits += 1


def log_sorted(size):
    for log in machine.traces:
        log.sorted_bytes += size


def log_copy(*details):
    for log in machine.traces:
        log.copies.append(Copy(*details))
