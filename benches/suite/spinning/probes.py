"""Calls that should need no disk, and a loop that times them at a steady pace."""

import ctypes
import gc
import mmap
import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from processes import BenchmarkError
from spinning.files import sleep_until
from workloads import KIB

AT_FDCWD = -100
AT_STATX_FORCE_SYNC = 0x2000
STATX_BASIC_STATS = 0x7FF
STATX_BYTES = 256
READ_BYTES = 4 * KIB
WARM_UP_CALLS = 10

Call = Callable[[], object]
# A probe prepares a call, and releases what the call needed afterwards.
Probe = Callable[[], AbstractContextManager[Call]]


@contextmanager
def stat(path: Path, *, reach_daemon: bool) -> Iterator[Call]:
    """With `reach_daemon`, the kernel may not answer from the attributes that it has cached."""
    statx = ctypes.CDLL(None, use_errno=True).statx
    name, answer = bytes(path), ctypes.create_string_buffer(STATX_BYTES)
    flags = AT_STATX_FORCE_SYNC if reach_daemon else 0

    def call() -> None:
        if statx(AT_FDCWD, name, flags, STATX_BASIC_STATS, answer) != 0:
            number = ctypes.get_errno()
            raise OSError(number, os.strerror(number), str(path))

    yield call


@contextmanager
def read(path: Path, *, reach_daemon: bool) -> Iterator[Call]:
    """With `reach_daemon`, the read bypasses the kernel's page cache, but not the daemon's."""
    descriptor = os.open(path, os.O_RDONLY | (os.O_DIRECT if reach_daemon else 0))
    buffers = [mmap.mmap(-1, READ_BYTES)]  # A mapping is aligned, as O_DIRECT may require.

    def call() -> None:
        if os.preadv(descriptor, buffers, 0) != READ_BYTES:
            raise BenchmarkError(f"a read of {path} was cut short")

    try:
        yield call
    finally:
        os.close(descriptor)


@contextmanager
def create(directory: Path, make: Callable[[Path], None]) -> Iterator[Call]:
    """Each call makes an entry with a new name."""
    yield lambda: make(directory / str(time.monotonic_ns()))


def warm_up(probe: Probe) -> None:
    """Brings what the call needs into the caches, often enough to count as frequently used."""
    with probe() as call:
        for _ in range(WARM_UP_CALLS):
            call()


def sample_ms(probe: Probe, calls_per_s: int, calls: int, limit_s: float) -> list[float]:
    """Times each call. A slow call delays the later ones, which do not hurry to catch up.

    This turns the garbage collector off, so it is meant for a process of its own.
    """
    gc.disable()
    samples_ms, deadline = [], time.monotonic() + limit_s
    with probe() as call:
        for _ in range(calls):
            start = time.monotonic()
            call()
            end = time.monotonic()
            samples_ms.append(1000 * (end - start))
            if end > deadline:
                break
            sleep_until(start + 1 / calls_per_s)
    return samples_ms
