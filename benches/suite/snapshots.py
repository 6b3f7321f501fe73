"""What snapshots cost in twillfs and in btrfs, by the size of the pool and by their number."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import workloads
from compare import SHARED_WORKLOADS
from mounts import Setup
from noise import NOISE
from peers import Btrfs
from processes import Cleanup, run
from results import Results
from rotation import in_turns
from twillfs import Twillfs
from workloads import MIB, Load

System = Twillfs | Btrfs

SYSTEMS: dict[str, type[System]] = {"twillfs": Twillfs, "btrfs": Btrfs}
RATES = ("sequential-read", "random-read", "small-files", "random-write")
TURNS = 5
CHANGED_FILES = 100
FILES_PER_DIRECTORY = 1000


@dataclass(frozen=True)
class Sizes:
    load: Load
    file_counts: tuple[int, int]
    kept_snapshots: int

    @staticmethod
    def of(results: Results) -> "Sizes":
        if results.smoke:
            return Sizes(workloads.SMOKE_LOAD, (200, 5000), 10)
        return Sizes(Load(file_bytes=512 * MIB, duration_s=2), (1000, 1_000_000), 1000)


def measure_size(results: Results, setup: Setup, system: str) -> None:
    """A small and a large pool take turns. Each time is that of a whole command."""
    sizes = Sizes.of(results)
    with Cleanup() as cleanup:
        pools = {count: SYSTEMS[system](cleanup, setup) for count in sizes.file_counts}
        for count, pool in pools.items():
            for number in range(count):
                if number % FILES_PER_DIRECTORY == 0:
                    Path(_file(pool, number)).parent.mkdir()
                workloads.write_file(_file(pool, number), NOISE.take(256), sync=number == count - 1)
        for _, (count, pool) in in_turns(pools.items(), TURNS):
            record = partial(results.record, f"{system}, {count:,} files")
            scattered = range(0, count, count // CHANGED_FILES)
            _touch(pool, scattered)
            record("fsync-ms", _timed_ms(run, "sync", _file(pool, 0)))
            _touch(pool, scattered)
            record("take-ms", _timed_ms(pool.take_snapshot, "old"))
            _touch(pool, scattered)
            pool.take_snapshot("new")
            record("diff-ms", _timed_ms(pool.compare_snapshots, "old", "new"))
            record("delete-ms", _timed_ms(pool.delete_snapshot, "old"))
            pool.delete_snapshot("new")
        _measure_deletion(results, system, pools[sizes.file_counts[1]])


def _measure_deletion(results: Results, system: str, pool: System) -> None:
    """Creates files before and while a snapshot is deleted, since which every file has changed."""
    sizes = Sizes.of(results)
    pool.take_snapshot("all")
    _touch(pool, range(sizes.file_counts[1]))
    os.sync()
    for _ in range(TURNS):
        results.record(f"{system}, idle", "small-files", workloads.small_files(pool, sizes.load))
    with ThreadPoolExecutor(max_workers=1) as executor:
        deletion = executor.submit(_timed_ms, pool.delete_snapshot, "all")
        for turn in range(TURNS):
            if turn == 0 or not deletion.done():
                rate = workloads.small_files(pool, sizes.load)
                results.record(f"{system}, deleting", "small-files", rate)
        results.record(f"{system}, deleting", "seconds", deletion.result() / 1000)
    if isinstance(pool, Twillfs):
        pool.unmount()
        results.record(f"{system}, deleting", "memory-mib", pool.peak_memory_bytes / MIB)


def measure_number(results: Results, setup: Setup, system: str) -> None:
    """Two pools with the same history, but for the snapshots. Each turn follows a fresh one."""
    sizes = Sizes.of(results)
    with Cleanup() as cleanup:
        pools = {kept: SYSTEMS[system](cleanup, setup) for kept in (0, sizes.kept_snapshots)}
        for kept, pool in pools.items():
            workloads.sequential_write(pool, sizes.load)
            with (pool.path / sizes.load.file_name).open("r+b", buffering=0) as file:
                for number in range(sizes.kept_snapshots):
                    block = number * 7919 % (sizes.load.file_bytes // 4096)
                    os.pwrite(file.fileno(), NOISE.take(4096), block * 4096)
                    os.fsync(file.fileno())
                    if kept:
                        pool.take_snapshot(f"kept-{number}")
        for name, (turn, (kept, pool)) in product(RATES, in_turns(pools.items(), TURNS)):
            if kept:
                pool.take_snapshot(f"{name}-{turn}")
            rate = SHARED_WORKLOADS[name](pool, sizes.load)
            results.record(f"{system}, {kept:,} snapshots", name, rate)


WORKLOADS: dict[str, Callable[[Results, Setup, str], None]] = {
    "size": measure_size,
    "number": measure_number,
}


def _file(pool: System, number: int) -> str:
    return f"{pool.path}/{number // FILES_PER_DIRECTORY}/{number}"


def _touch(pool: System, numbers: range) -> None:
    for number in numbers:
        os.utime(_file(pool, number))


def _timed_ms(action: Callable[..., object], *arguments: str) -> float:
    start = time.monotonic()
    action(*arguments)
    return 1000 * (time.monotonic() - start)
