"""BLAS on one thread, since its idle threads spin and would take the kernels' cores.

NumPy work that falls into independent parts uses a pool of threads that sleep when idle.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_users = 0

T = TypeVar("T")

_MAX_THREADS = 8  # The thread pool never has more threads than this.


@contextmanager
def serial_blas() -> Iterator[None]:
    """The limit is the whole process's, so the last thread to leave lifts it."""
    global _users
    with _lock:
        if not _users:
            # threadpoolctl's own `limit` would take a tenth of the time of a tiny solve.
            for library in _thread_pools().lib_controllers:
                _limit.callback(library.set_num_threads, library.get_num_threads())
                library.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def usable_cores() -> set[int]:
    """The numbers of the cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


@cache
def thread_count() -> int:
    """The size of the thread pool: one thread per usable core, within OMP_NUM_THREADS."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    limit = int(asked) if asked.isdecimal() else _MAX_THREADS
    return max(1, min(_MAX_THREADS, len(usable_cores()), limit))


def side_by_side(calls: Sequence[Callable[[], T]]) -> list[T]:
    """The result of each call. None is still running when this returns or raises."""
    started: list[Future[T]] = []
    try:
        # Once the main thread has ended, Python refuses new work, and the caller does it all.
        with suppress(RuntimeError):
            for call in calls if len(calls) > 1 and thread_count() > 1 else ():
                started.append(_pool().submit(call))
        rest = [call() for call in calls[len(started) :]]
        return [future.result() for future in started] + rest
    finally:
        wait(started)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count())


# A forked child has none of the pool's threads, and would wait for them for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
