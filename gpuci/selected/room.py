"""The memory that screening takes: for the sorted integrals, for a space, and for its terms."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from ..backends.heat_bath import HeatBath
from ..backends.protocol import Backend
from ..determinants import Determinants
from ..errors import TooLargeError
from ..integrals import Tables
from ..runtime.memory import available_memory, format_bytes, require_memory

# Never used up: one determinant has fewer terms than there are integrals.
ONE_SOURCE_WORKSPACE = 1 << 32
_LEAST_WORKSPACE = 1 << 19
_SURE_WORKSPACE = 16 << 20  # It fits in the reserve that every limit keeps.
_SAMPLED_ROWS = 251
_SORTED_AT_ONCE = 1 << 20

_kept: ContextVar[dict[tuple[object, ...], HeatBath]] = ContextVar("kept explorers")


@contextmanager
def sorting_once() -> Iterator[None]:
    """Within this block, PT2 reuses a selection's sorted integrals, and needs no room to sort."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def make_heat_bath(engine: Backend, tables: Tables, nelec: tuple[int, int]) -> HeatBath:
    # An heat_bath holds on to its tables, so their id stays theirs.
    kept, key = _kept.get({}), (engine, id(tables), nelec)
    if key not in kept:
        what, remedy = "sorting the integrals", "choose a smaller active space"
        require_memory(sorting_bytes(tables, nelec), what, remedy)
        kept[key] = engine.heat_bath(tables, nelec)
    return kept[key]


def sorting_bytes(tables: Tables, nelec: tuple[int, int]) -> float:
    """The sorted lists, in pieces and joined, and the temporaries of one block."""
    rows = len(tables.mixed)
    sample = tables.mixed[np.linspace(0, rows - 1, min(rows, _SAMPLED_ROWS)).astype(int)]
    opposite, same = tables.mixed.size * all(nelec), tables.norb**4 / 4
    entries = opposite + same * (1 if tables.spin_free or not all(nelec) else 2)
    entries *= np.count_nonzero(sample) / sample.size
    block, itemsize = min(_SORTED_AT_ONCE, max(opposite, same), 8 * entries), tables.dtype.itemsize
    return 2 * entries * (itemsize + 4) + 5 * block * itemsize


def screening_bytes(norb: int) -> int:
    """For each determinant that is screened from: its copies, amplitude and index."""
    return 96 if norb <= 64 else 288


def workspace(dets: Determinants, max_memory: float | None, work: str, *, share: float) -> int:
    """The bytes for terms once `dets` are indexed: by default, that share of what is left."""
    fixed = len(dets) * screening_bytes(dets.norb)
    what = f"{work} from {len(dets):,} determinants"
    if max_memory is not None and max_memory < fixed + _LEAST_WORKSPACE:
        raise TooLargeError(
            f"{what} needs {format_bytes(fixed + _LEAST_WORKSPACE)} of memory, but may use "
            f"{format_bytes(max_memory)}; raise max_memory or use a smaller space"
        )
    require_memory(fixed + _SURE_WORKSPACE, what, "use a smaller space")
    left = available_memory() - fixed
    if max_memory is None:
        return int(max(share * left, _SURE_WORKSPACE))
    return int(min(max(left, _SURE_WORKSPACE), max_memory - fixed))
