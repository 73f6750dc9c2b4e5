"""Where arrays live and kernels run: one device, or several that share each tile's actors."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import ThreadpoolController

from data_prep.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

# More threads only queue for the interpreter between kernels.
_MAX_THREADS = 8


def find_devices(option: Any) -> tuple[Any, ...]:
    """None, "cpu", "gpu", "gpu:1", "all", a JAX device or a list of them."""
    if option is None:
        return (jax.local_devices()[0],)
    if isinstance(option, jax.Device):
        return (option,)
    if isinstance(option, list | tuple) and option and all(isinstance(device, jax.Device) for device in option):
        return tuple(option)
    if option == "all":
        return tuple(jax.devices())
    platform, _, number = str(option).partition(":")
    try:
        if not platform or not (number or "0").isdigit():
            raise ValueError(option)
        return (jax.local_devices(backend=platform)[int(number or 0)],)
    except (RuntimeError, ValueError, IndexError) as error:
        present = ", ".join(f"{device.platform}:{device.id}" for device in jax.local_devices())
        raise InputError(
            f"device={option!r} is not on this machine, which has {present}. Use one of those or 'all'. "
            "An NVIDIA GPU needs pseudolik's 'cuda' extra."
        ) from error


@dataclass(frozen=True, eq=False)
class Placement:
    devices: tuple[Any, ...]
    pool: ThreadPoolExecutor | None = None

    @property
    def description(self) -> str:
        first = self.devices[0]
        kind = first.platform if first.device_kind == first.platform else f"{first.platform} ({first.device_kind})"
        processes = len({device.process_index for device in self.devices})
        many = f" × {len(self.devices)}" * (len(self.devices) > 1) + f" in {processes} processes" * (processes > 1)
        return kind + many

    @cached_property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("actors",))

    def put(self, array: np.ndarray, actor_axis: int | None) -> Array:
        """Move an array to the devices, each of which gets its share of `actor_axis`."""
        if len(self.devices) == 1:
            return jax.device_put(array, self.devices[0])
        spec = PartitionSpec(*("actors" if axis == actor_axis else None for axis in range(array.ndim)))
        return jax.make_array_from_callback(array.shape, NamedSharding(self._mesh, spec), lambda index: array[index])

    @contextmanager
    def scope(self) -> Iterator[None]:
        """float64 and the default device, for this thread and this block only."""
        local = next(device for device in self.devices if device.process_index == jax.process_index())
        with jax.enable_x64(True), jax.default_device(local):
            yield

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Results in order, so that sums do not depend on the number of threads."""
        if self.pool is None or len(items) < 2:
            return map(work, items)

        def scoped(item: Item) -> Result:
            with self.scope():
                return work(item)

        return self.pool.map(scoped, items)

    def in_background(self, work: Callable[[], object]) -> None:
        """Start work that only saves time later, if there is a core to spare."""

        def scoped() -> None:
            with self.scope():
                work()

        if self.pool is not None:
            self.pool.submit(scoped)


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []  # one for each running fit; the first holds the user's setting


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _single_threaded_blas() -> Iterator[None]:
    """The host's matrices are tiny, and idle BLAS threads spin on the cores that the kernels need."""
    with _blas_lock:
        _blas_limits.append(_thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


@contextmanager
def placed(option: Any) -> Iterator[Placement]:
    devices = find_devices(option)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Collectives must be launched in one order on every device, so sharded work stays on one thread.
    threaded = len(devices) == 1 and devices[0].platform == "cpu" and cores > 1
    placement = Placement(devices, ThreadPoolExecutor(min(cores, _MAX_THREADS) + 1) if threaded else None)
    try:
        with placement.scope(), _single_threaded_blas():
            yield placement
    finally:
        if placement.pool:
            placement.pool.shutdown(cancel_futures=True)


def fetch(array: Array) -> np.ndarray:
    """A kernel's result on the host, gathered if other processes hold part of it."""
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    return multihost_utils.process_allgather(array, tiled=True)


def fetch_sum(arrays: Iterable[Array]) -> np.ndarray:
    """Launch all the kernels before waiting for the first."""
    return np.sum([fetch(array) for array in list(arrays)], axis=0)
