"""The ways in which the workloads write and read files."""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from noise import NOISE
from processes import BenchmarkError
from workloads import KIB, MIB

CALL_BYTES = 128 * KIB  # As `cp` and `cat` use.

Piece = tuple[int, int]  # An offset and a length, in bytes.


@contextmanager
def writing(path: Path) -> Iterator[int]:
    """Opens or creates a file, keeping what it holds, and ends with fsync."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT)
    try:
        yield descriptor
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def put(descriptor: int, offset: int, length: int) -> None:
    _put_data(descriptor, offset, NOISE.take(length))


def _put_data(descriptor: int, offset: int, data: memoryview) -> None:
    if os.pwrite(descriptor, data, offset) != len(data):
        raise BenchmarkError(f"a write of {len(data)} bytes at {offset} was cut short")


def write_pieces(path: Path, pieces: Iterable[Piece], *, sparse_mib: int = 0) -> None:
    """With `sparse_mib`, the file is first given that size, as a downloader does."""
    with writing(path) as descriptor:
        if sparse_mib:
            os.ftruncate(descriptor, sparse_mib * MIB)
        for offset, length in pieces:
            put(descriptor, offset, length)


def write(path: Path, mib: int) -> None:
    write_pieces(path, ((offset, CALL_BYTES) for offset in range(0, mib * MIB, CALL_BYTES)))


def write_data(path: Path, data: memoryview) -> None:
    with writing(path) as descriptor:
        for offset in range(0, len(data), CALL_BYTES):
            _put_data(descriptor, offset, data[offset : offset + CALL_BYTES])


def read(path: Path, mib: int) -> None:
    read_bytes = 0
    with path.open("rb", buffering=0) as file:
        while data := file.read(CALL_BYTES):
            read_bytes += len(data)
    if read_bytes != mib * MIB:
        raise BenchmarkError(f"{path} should hold {mib} MiB, but gave {read_bytes:,} bytes")


def at_once(work: Callable[[Path, int], None], paths: list[Path], mib: int) -> None:
    """Gives each file a thread."""
    with ThreadPoolExecutor(len(paths)) as executor:
        for future in [executor.submit(work, path, mib) for path in paths]:
            future.result()


def sleep_until(moment: float) -> None:
    time.sleep(max(0.0, moment - time.monotonic()))
