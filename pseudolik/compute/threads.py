"""Work shared among the host's cores. It needs no JAX."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from data_prep.cores import thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")

_inside = threading.local()


@dataclass(frozen=True, eq=False)
class Workers:
    pool: ThreadPoolExecutor | None = None
    scope: Callable[[], AbstractContextManager[Any]] = nullcontext  # entered around each piece of work
    stopped: threading.Event = field(default_factory=threading.Event)

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Results in order, so that sums do not depend on the number of threads. Work within work runs in turn."""

        def checked(item: Item) -> Result:
            if self.stopped.is_set():
                raise CancelledError
            return work(item)

        def scoped(item: Item) -> Result:
            _inside.worker = True
            with self.scope():
                return checked(item)

        if self.pool is None or len(items) < 2 or getattr(_inside, "worker", False):
            return map(checked, items)
        return self.pool.map(scoped, items)


SERIAL = Workers()

_blas_lock = threading.Lock()
_blas_limits: list[Any] = []  # one for each running fit; the first holds the user's setting


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _single_threaded_blas() -> Iterator[None]:
    """The host's matrices are small, and idle BLAS threads spin on the cores that the work needs."""
    with _blas_lock:
        _blas_limits.append(_thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


@contextmanager
def host_workers() -> Iterator[Workers]:
    threads = thread_count()
    workers = Workers(ThreadPoolExecutor(threads) if threads > 1 else None)
    try:
        with _single_threaded_blas():
            yield workers
    finally:
        workers.stopped.set()
        if workers.pool:
            workers.pool.shutdown(cancel_futures=True)
