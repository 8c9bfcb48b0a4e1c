"""A pool of threads that takes over the cores which the BLAS was allowed."""

import functools
import itertools
import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# Each thread holds a block's work, some tens of MB, and all of them share one interpreter lock.
_MOST_THREADS = 16


@functools.cache
def _blas() -> ThreadpoolController:
    """Find the BLAS once; the search takes milliseconds, and NumPy has loaded it by now."""
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """Return the threads that the CPU affinity, the environment and threadpoolctl allow.

    Outside the main thread of the main process it is one: a caller such as Dask shares out the
    cores already.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or multiprocessing.parent_process() is not None:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [library["num_threads"] for library in _blas().info()]
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    # A BLAS has read that variable itself, unless it is Apple's, which threadpoolctl cannot see.
    limits = limits or ([int(asked)] if asked.isdecimal() else [])
    return max(1, min(cores or 1, _MOST_THREADS, *limits))


@contextmanager
def threaded_map(function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[Iterator[T]]:
    """Give ``map(function, items)``, computed on a pool while the BLAS is held to one thread.

    The calling thread draws the items, a few ahead of the results. When the context is left, by an
    error or Ctrl-C too, only the calls that have begun are finished.
    """
    items = iter(items)
    first = list(itertools.islice(items, 2))
    count = thread_count() if len(first) > 1 else 1
    items = itertools.chain(iter(first), items)
    del first
    if count == 1:
        yield map(function, items)
        return

    def results() -> Iterator[T]:
        waiting = deque[Future[T]]()
        for item in items:
            waiting.append(pool.submit(copy_context().run, function, item))
            if len(waiting) > 2 * count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()

    with _blas().limit(limits=1):
        pool = ThreadPoolExecutor(count, "funmix")
        try:
            yield results()
        finally:
            pool.shutdown(cancel_futures=True)
