"""twillfs alone, as a pool grows: rates, mount times, memory, the catalog, jobs and the cache."""

import os
import random
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import workloads
from mounts import Setup
from processes import BenchmarkError, Cleanup
from results import Results
from twillfs import Twillfs
from workloads import GIB, KIB, MIB, Load

BLOCK_BYTES = 4 * KIB
SAMPLED_ENTRIES = 5000
# Files that only populate the pool are tiny: they are there to load the catalog, not the disk.
ENTRY_DATA = bytes(range(256))

Record = Callable[[str, float], None]


@dataclass(frozen=True)
class Sizes:
    load: Load
    file_counts: tuple[int, int]
    data_bytes: tuple[int, int]
    hot_bytes: int
    scan_bytes: int

    @staticmethod
    def of(results: Results) -> "Sizes":
        if results.smoke:
            return Sizes(workloads.SMOKE_LOAD, (200, 2000), (8 * MIB, 80 * MIB), MIB, 32 * MIB)
        return Sizes(Load(), (100_000, 1_000_000), (2 * GIB, 20 * GIB), 32 * MIB, 2 * GIB)


def files_subject(count: int) -> str:
    return f"{count:,} files"


def data_subject(size_bytes: int) -> str:
    return f"{size_bytes // GIB} GiB" if size_bytes >= GIB else f"{size_bytes // MIB} MiB"


def measure_files(results: Results, setup: Setup) -> None:
    """Grows one directory to each count in turn."""
    sizes = Sizes.of(results)
    with Cleanup() as cleanup:
        pool = Twillfs(cleanup, setup)
        directory = pool.path / "entries"
        directory.mkdir()
        for present, count in zip((0, *sizes.file_counts), sizes.file_counts, strict=False):
            record = partial(results.record, files_subject(count))
            record("fill", _fill(directory, range(present, count)))
            _measure_mounts(pool, record)
            record("catalog-mib", pool.catalog_bytes() / MIB)
            record("list", _list(directory, count))
            pool.make_cold()
            record("open-and-read", _read_entries(directory, count))
            rates = [workloads.small_files(pool, sizes.load) for _ in range(3)]
            record("small-files", statistics.median(rates))
            pool.unmount()
            record("memory-mib", pool.peak_memory_bytes / MIB)
            pool.mount()


def measure_data(results: Results, setup: Setup) -> None:
    """Runs the comparison's workloads over one file of each size, in a pool of its own."""
    sizes = Sizes.of(results)
    for size_bytes in sizes.data_bytes:
        load = replace(sizes.load, file_bytes=size_bytes)
        record = partial(results.record, data_subject(size_bytes))
        with Cleanup() as cleanup:
            pool = Twillfs(cleanup, setup)
            record("sequential-write", workloads.sequential_write(pool, load))
            record("sequential-read", workloads.cold_sequential_read(pool, load))
            record("catalog-mib", pool.catalog_bytes() / MIB)
            record("random-read", workloads.cold_random_read(pool, load))
            record("random-write", workloads.random_write(pool, load))
            record("synced-write", workloads.synced_write(pool, load))
            _measure_mounts(pool, record)
            pool.unmount()
            record("memory-mib", pool.peak_memory_bytes / MIB)


def measure_job(results: Results, setup: Setup) -> None:
    """Cold reads of one file, with the pool idle and with a scrub running throughout."""
    sizes = Sizes.of(results)
    reads = {"sequential-read": workloads.sequential_read, "random-read": workloads.random_read}
    with Cleanup() as cleanup:
        pool = Twillfs(cleanup, setup)
        # The scrub starts on this, and so does not warm the file that is being read.
        older = replace(sizes.load, file_name="older", file_bytes=sizes.scan_bytes)
        workloads.sequential_write(pool, older)
        workloads.sequential_write(pool, sizes.load)
        for name, read in reads.items():
            pool.make_cold()
            results.record("idle", name, read(pool, sizes.load))
            pool.make_cold()
            with _scrubbing(pool):
                results.record("scrubbing", name, read(pool, sizes.load))


def measure_cache(results: Results, setup: Setup) -> None:
    """How much of a hot file the daemon's cache serves, before and after a long scan."""
    sizes = Sizes.of(results)
    hot = replace(sizes.load, file_name="hot", file_bytes=sizes.hot_bytes)
    scanned = replace(sizes.load, file_bytes=sizes.scan_bytes)
    with Cleanup() as cleanup:
        pool = Twillfs(cleanup, setup)
        workloads.sequential_write(pool, hot)
        workloads.sequential_write(pool, scanned)
        pool.make_cold()
        if _cached_percent(pool, hot) > 10:
            raise BenchmarkError("the backends' counters did not show a cold file being read")
        _cached_percent(pool, hot)  # Read once, a file is not yet hot.
        results.record("before the scan", "cached-percent", _cached_percent(pool, hot))
        workloads.sequential_read(pool, scanned)
        results.record("after the scan", "cached-percent", _cached_percent(pool, hot))


WORKLOADS: dict[str, Callable[[Results, Setup], None]] = {
    "files": measure_files,
    "data": measure_data,
    "job": measure_job,
    "cache": measure_cache,
}


def _measure_mounts(pool: Twillfs, record: Record) -> None:
    """Call straight after writing, so that the crash leaves a log to replay."""
    pool.crash()
    record("crash-mount-s", pool.timed_mount_s())
    pool.unmount()
    record("clean-mount-s", pool.timed_mount_s())


def _entry(directory: Path, number: int) -> str:
    # An odd multiplier scatters the names without repeating one; sorted names are the easy case.
    return f"{directory}/{number * 0x9E3779B97F4A7C15 % 2**64:016x}"


def _fill(directory: Path, numbers: range) -> float:
    start = time.monotonic()
    for number in numbers:
        workloads.write_file(_entry(directory, number), ENTRY_DATA, sync=number == numbers[-1])
    return len(numbers) / (time.monotonic() - start)


def _list(directory: Path, count: int) -> float:
    start = time.monotonic()
    with os.scandir(directory) as entries:
        listed = sum(1 for _ in entries)
    if listed != count:
        raise BenchmarkError(f"{count:,} files were made and synced, but {listed:,} are listed")
    return count / (time.monotonic() - start)


def _read_entries(directory: Path, count: int) -> float:
    """Files read a second, picked at random."""
    numbers = random.Random(0).sample(range(count), min(count, SAMPLED_ENTRIES))
    start = time.monotonic()
    for number in numbers:
        path = Path(_entry(directory, number))
        if path.read_bytes() != ENTRY_DATA:
            raise BenchmarkError(f"{path} does not hold what was written to it")
    return len(numbers) / (time.monotonic() - start)


@contextmanager
def _scrubbing(pool: Twillfs) -> Iterator[None]:
    """Keeps a scrub running, starting another whenever one ends."""
    finished = threading.Event()

    def scrub_until_finished() -> None:
        while not finished.is_set():
            pool.scrub()

    with ThreadPoolExecutor(max_workers=1) as executor:
        scrubs = executor.submit(scrub_until_finished)
        try:
            while not scrubs.done() and not pool.status()["jobs"]:
                time.sleep(0.01)
            yield
        finally:
            finished.set()
        scrubs.result()


def _cached_percent(pool: Twillfs, load: Load) -> float:
    """Reads every block of a file in random order, past the kernel's cache."""
    offsets = list(range(0, load.file_bytes, BLOCK_BYTES))
    random.Random(0).shuffle(offsets)
    before_bytes, before_lookups = pool.backend_read_bytes(), pool.cache_lookups()
    with (pool.path / load.file_name).open("rb", buffering=0) as file:
        for advice in (os.POSIX_FADV_DONTNEED, os.POSIX_FADV_RANDOM):
            os.posix_fadvise(file.fileno(), 0, 0, advice)
        for offset in offsets:
            os.pread(file.fileno(), BLOCK_BYTES, offset)
    if pool.cache_lookups() == before_lookups:
        raise BenchmarkError("the kernel served the hot file without asking the daemon")
    fetched_bytes = pool.backend_read_bytes() - before_bytes
    return 100 * max(0.0, 1 - fetched_bytes / load.file_bytes)
