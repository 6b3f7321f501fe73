"""twillfs alone, as a pool grows: rates, mount times, memory, the catalog, jobs and the cache."""

import os
import random
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path

import workloads
from compare import SHARED_WORKLOADS
from mounts import Mount, Setup
from noise import NOISE
from processes import BenchmarkError, Cleanup
from results import Pace, Results
from rotation import in_turns, rotated
from twillfs import Twillfs
from workloads import BLOCK_BYTES, GIB, MIB, Load

SAMPLED_ENTRIES = 5000
# What is compared takes this many turns, so that a drifting machine hits both sides alike.
TURNS = 3
ENTRIES = "entries"
# Files that only populate the pool are tiny: they are there to load the catalog, not the disk.
ENTRY_BYTES = 256

Record = Callable[[str, float | Pace], None]


@dataclass(frozen=True)
class Sizes:
    load: Load
    file_counts: tuple[int, int]
    data_bytes: tuple[int, int]
    hot_bytes: int
    scan_bytes: int

    @property
    def added_files(self) -> int:
        """In each turn. At full size, enough to keep the intent log as long as it gets."""
        return self.file_counts[0] // 5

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
    """Fills one directory to each count, in a pool of its own. The pools then take turns."""
    sizes = Sizes.of(results)
    with Cleanup() as cleanup:
        pools = {count: Twillfs(cleanup, setup) for count in sizes.file_counts}
        for count, pool in pools.items():
            (pool.path / ENTRIES).mkdir()
            _fill(pool, range(count))
            results.record(files_subject(count), "catalog-mib", pool.catalog_bytes() / MIB)
        for turn in range(TURNS):
            for count, pool in rotated(pools.items(), turn):
                record = partial(results.record, files_subject(count))
                present = count + turn * sizes.added_files
                pool.make_cold()
                record("list", _list(pool, present))
                pool.make_cold()
                with _counting_reads(pool, record, "first-open-reads", 1):
                    Path(_entry(pool, present // 2)).read_bytes()
                pool.make_cold()
                with _counting_reads(pool, record, "open-reads", min(present, SAMPLED_ENTRIES)):
                    record("open-and-read", _read_entries(pool, present))
                small_files = sizes.load.directories * workloads.FILES_PER_DIRECTORY
                with _counting_reads(pool, record, "small-files-reads", small_files):
                    record("small-files", workloads.small_files(pool, sizes.load))
                with _counting_reads(pool, record, "fill-reads", sizes.added_files):
                    record("fill", _fill(pool, range(present, present + sizes.added_files)))
                _measure_mounts(pool, record)
        for count, pool in pools.items():
            _measure_memory(pool, partial(results.record, files_subject(count)))


def measure_data(results: Results, setup: Setup) -> None:
    """Writes one file of each size, in a pool of its own. The pools then take turns."""
    sizes = Sizes.of(results)
    loads = {data_subject(size): replace(sizes.load, file_bytes=size) for size in sizes.data_bytes}
    for subject, load in loads.items():
        _measure_disk(setup, load, partial(results.record, subject))
    with Cleanup() as cleanup:
        pools = {subject: Twillfs(cleanup, setup) for subject in loads}
        for subject, pool in pools.items():
            record = partial(results.record, subject)
            record("sequential-write", workloads.sequential_write(pool, loads[subject]))
            pool.make_cold()  # Until a checkpoint, the new rows are only in the log.
            record("catalog-mib", pool.catalog_bytes() / MIB)
        # All reads come first, as the overwrites scatter the file.
        for names in (("sequential-read", "random-read"), ("random-write", "synced-write")):
            for turn, name in product(range(TURNS), names):
                for subject, pool in rotated(pools.items(), turn):
                    results.record(subject, name, SHARED_WORKLOADS[name](pool, loads[subject]))
        for subject, pool in pools.items():
            record = partial(results.record, subject)
            _measure_mounts(pool, record)
            _measure_memory(pool, record)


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
            for _, subject in in_turns(("idle", "scrubbing"), TURNS):
                pool.make_cold()
                with _scrubbing(pool) if subject == "scrubbing" else nullcontext():
                    results.record(subject, name, read(pool, sizes.load))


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


def _measure_disk(setup: Setup, load: Load, record: Record) -> None:
    """The disk alone, with as many bytes as a pool stores: it may itself slow down with size."""
    stored = workloads.with_parity(load)
    with Cleanup() as cleanup:
        plain = Mount(cleanup, setup)
        record("disk-write", workloads.sequential_write(plain, stored, "--direct=1"))
        record("disk-read", workloads.sequential_read(plain, stored, "--direct=1"))


def _measure_mounts(pool: Twillfs, record: Record) -> None:
    """Call straight after writing, so that the crash leaves a log to replay."""
    pool.crash()
    record("crash-mount-s", pool.timed_mount_s())
    pool.unmount()
    record("clean-mount-s", pool.timed_mount_s())


def _measure_memory(pool: Twillfs, record: Record) -> None:
    pool.unmount()
    record("memory-mib", pool.peak_memory_bytes / MIB)


def _entry(pool: Twillfs, number: int) -> str:
    # An odd multiplier scatters the names without repeating one; sorted names are the easy case.
    return f"{pool.path}/{ENTRIES}/{number * 0x9E3779B97F4A7C15 % 2**64:016x}"


def _fill(pool: Twillfs, numbers: range) -> float:
    start = time.monotonic()
    for number in numbers:
        data = NOISE.numbered(number, ENTRY_BYTES)
        workloads.write_file(_entry(pool, number), data, sync=number == numbers[-1])
    return len(numbers) / (time.monotonic() - start)


def _list(pool: Twillfs, count: int) -> float:
    start = time.monotonic()
    with os.scandir(pool.path / ENTRIES) as entries:
        listed = sum(1 for _ in entries)
    if listed != count:
        raise BenchmarkError(f"{count:,} files were made and synced, but {listed:,} are listed")
    return count / (time.monotonic() - start)


def _read_entries(pool: Twillfs, count: int) -> float:
    """Files read a second, picked at random."""
    numbers = random.Random(0).sample(range(count), min(count, SAMPLED_ENTRIES))
    start = time.monotonic()
    for number in numbers:
        path = Path(_entry(pool, number))
        if path.read_bytes() != bytes(NOISE.numbered(number, ENTRY_BYTES)):
            raise BenchmarkError(f"{path} does not hold what was written to it")
    return len(numbers) / (time.monotonic() - start)


@contextmanager
def _counting_reads(pool: Twillfs, record: Record, measure: str, files: int) -> Iterator[None]:
    """Records the reads from backends for each of so many files."""
    before = pool.backend_reads()
    yield
    record(measure, (pool.backend_reads() - before) / files)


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
