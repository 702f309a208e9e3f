"""Spreading blocks of work over the local devices, in batches that fit their memory."""

import os
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import psutil

from attnfit.compute.precision import computing_in
from attnfit.errors import InputError, unknown

Block = TypeVar("Block")
Result = TypeVar("Result")

DEVICES = ("auto", "cpu", "gpu")
CPU_CACHE_BYTES = 2**21
"""A CPU gains nothing from batches that outgrow its cache."""

_chosen: ContextVar[str] = ContextVar("device", default="auto")


def local_devices(device: str | None = None) -> list[Any]:
    """The devices of the kind asked for, or of the kind in use."""
    device = device or _chosen.get()
    if device not in DEVICES:
        raise unknown("device", device, DEVICES)
    try:
        return jax.local_devices(backend=None if device == "auto" else device)
    except RuntimeError:
        raise InputError(
            f'JAX sees no {device.upper()}. For an NVIDIA card, run `pip install ".[cuda]"` in the '
            "project's folder and check with `attnfit doctor`; or use --device auto."
        ) from None


@contextmanager
def using_device(device: str) -> Iterator[None]:
    """Inside, work runs on all local devices of this kind: `auto`, `cpu` or `gpu`."""
    first = local_devices(device)[0]
    token = _chosen.set(device)
    try:
        with jax.default_device(first):
            yield
    finally:
        _chosen.reset(token)


def workers() -> list[Any]:
    """A device for each host thread. A lone CPU device runs one block on each of its cores."""
    devices = local_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return devices
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get("ATTNFIT_THREADS", "")
    return devices * max(1, int(wanted) if wanted.isdigit() else cores or 1)


def free_bytes(device: Any) -> int:
    stats = device.memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return psutil.virtual_memory().available


def batch_size(bytes_each: int, total: int, most_on_cpu: int) -> int:
    """How many items a device should take at once; a power of 2, so that programs are reused."""
    devices = workers()
    room = min(map(free_bytes, devices)) // 4
    if devices[0].platform == "cpu":
        most, room = most_on_cpu, min(room // len(devices), CPU_CACHE_BYTES)
    else:
        most = min(2**14, 2 * max(1, total // len(devices)))
    return 1 << (max(1, min(most, room // max(bytes_each, 1))).bit_length() - 1)


def halving(run: Callable[[int], Result], batch: int) -> Result:
    """`run(batch)`, with half the batch each time that the device runs out of memory."""
    while True:
        try:
            return run(batch)
        except (jax.errors.JaxRuntimeError, MemoryError) as error:
            if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)):
                raise
            if batch == 1:
                raise InputError(
                    "The device ran out of memory even for one item at a time. Free some memory, "
                    "or use fewer conditions or trials, or --device cpu."
                ) from None
            batch //= 2


def map_blocks(
    run: Callable[[Block], Result], blocks: Sequence[Block], precision: str
) -> Iterator[Result]:
    """`run` on each block, in order; each device takes the next block as it comes free."""
    devices, idle = workers(), queue.SimpleQueue()
    for device in devices:
        idle.put(device)

    def on_a_device(block: Block) -> Result:
        device = idle.get()
        try:
            with computing_in(precision), jax.default_device(device):
                return jax.device_get(run(block))
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(len(devices))
    try:
        yield from pool.map(on_a_device, blocks)
    finally:
        pool.shutdown(cancel_futures=True)
