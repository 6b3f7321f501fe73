"""Workloads that run in any mount. Each returns a rate: higher is better."""

import json
import os
import random
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

from mounts import BACKENDS, Mount
from noise import NOISE
from processes import BenchmarkError, run
from results import Pace

KIB, MIB, GIB, TIB = 1 << 10, 1 << 20, 1 << 30, 1 << 40
BLOCK_BYTES = 4 * KIB
FILES_PER_DIRECTORY = 100
CLIENTS = 4
COSTED_OPERATIONS = 10_000
MOST_OVERWRITES = GIB // BLOCK_BYTES


@dataclass(frozen=True)
class Load:
    """How much each workload does."""

    file_bytes: int = GIB
    overwrite_bytes: int = 32 * MIB
    overwrite_limit_s: int = 5
    duration_s: int = 3
    directories: int = 50
    file_name: str = "big"
    pgbench_scale: int = 10
    pgbench_duration_s: int = 10


SMOKE_LOAD = Load(
    16 * MIB,
    MIB,
    overwrite_limit_s=1,
    duration_s=1,
    directories=2,
    pgbench_scale=1,
    pgbench_duration_s=1,
)


def with_parity(load: Load) -> Load:
    """The same, with a file as large as what a pool with two parities stores for it."""
    return replace(load, file_bytes=load.file_bytes * BACKENDS // (BACKENDS - 2) // MIB * MIB)


def sequential_write(mount: Mount, load: Load, *options: str) -> Pace:
    """MB/s: one file in 1 MiB writes, then fsync. The workloads below use this file."""
    # Scrambling stamps each sector with its offset and the time, which lets zstd save 8%.
    writes = ["--rw=write", "--bs=1M", "--scramble_buffers=0", "--end_fsync=1"]
    return _fio(mount, load, "io_bytes", *writes, *options)


def sequential_read(mount: Mount, load: Load, *options: str) -> Pace:
    """MB/s, in 1 MiB reads."""
    return _fio(mount, load, "io_bytes", "--rw=read", "--bs=1M", *options)


def random_read(mount: Mount, load: Load, *options: str) -> Pace:
    """4 KiB reads a second."""
    limit = f"--runtime={load.duration_s}"
    return _fio(mount, load, "total_ios", "--rw=randread", "--bs=4k", limit, *options)


def cold_sequential_read(mount: Mount, load: Load) -> Pace:
    mount.make_cold()
    return sequential_read(mount, load)


def cold_random_read(mount: Mount, load: Load) -> Pace:
    mount.make_cold()
    return random_read(mount, load)


def cold_random_read_by_clients(mount: Mount, load: Load) -> Pace:
    """Each client reads a part of the file."""
    mount.make_cold()
    part = replace(load, file_bytes=load.file_bytes // CLIENTS)
    clients = [f"--numjobs={CLIENTS}", f"--offset_increment={part.file_bytes}"]
    return random_read(mount, part, *clients)


def sequential_write_by_clients(mount: Mount, load: Load) -> Pace:
    """Each client writes a file of its own, and together they write as much as one would."""
    part = replace(load, file_bytes=load.file_bytes // CLIENTS, file_name="client-$jobnum")
    return sequential_write(mount, part, f"--numjobs={CLIENTS}")


def random_write(mount: Mount, load: Load) -> Pace:
    """4 KiB overwrites a second, with one fsync at the end."""
    return _overwrite(mount, load, load.overwrite_bytes, load.overwrite_limit_s, sync_each=False)


def synced_write(mount: Mount, load: Load) -> Pace:
    """4 KiB overwrites a second, each followed by fsync."""
    return _overwrite(mount, load, load.file_bytes, load.duration_s, sync_each=True)


def small_files(mount: Mount, load: Load) -> Pace:
    """6 KiB files a second, in new directories, then fsync of the last one, and sync."""
    count = load.directories * FILES_PER_DIRECTORY
    start, start_cpu_s = time.monotonic(), machine_cpu_s()
    tree = Path(tempfile.mkdtemp(prefix="tree-", dir=mount.path))
    for index in range(count):
        directory, name = divmod(index, FILES_PER_DIRECTORY)
        if name == 0:
            (tree / str(directory)).mkdir()
        write_file(f"{tree}/{directory}/{name}", NOISE.take(6 * KIB), sync=index == count - 1)
    os.sync()
    cpu_s = (machine_cpu_s() - start_cpu_s) * COSTED_OPERATIONS / count
    return Pace(count / (time.monotonic() - start), cpu_s)


def write_file(path: str, data: memoryview, *, sync: bool) -> None:
    # Building a `Path` for each file would take a measurable share of the time.
    with open(path, "wb", buffering=0) as file:  # noqa: PTH123
        file.write(data)
        if sync:
            os.fsync(file.fileno())


def _overwrite(
    mount: Mount, load: Load, limit_bytes: int, limit_s: int, *, sync_each: bool
) -> Pace:
    """Overwrites blocks of the load's file in random order, each at most once, up to either limit.

    fio would either repeat one block, which compresses, or take time to generate each.
    """
    blocks = range(0, load.file_bytes, BLOCK_BYTES)
    offsets = random.Random(0).sample(blocks, min(len(blocks), MOST_OVERWRITES))
    del offsets[limit_bytes // BLOCK_BYTES :]
    with (mount.path / load.file_name).open("r+b", buffering=0) as file:
        descriptor, count = file.fileno(), 0
        # As fio does before its random workloads.
        for advice in (os.POSIX_FADV_DONTNEED, os.POSIX_FADV_RANDOM):
            os.posix_fadvise(descriptor, 0, 0, advice)
        start, start_cpu_s = time.monotonic(), machine_cpu_s()
        for offset in offsets:
            if os.pwrite(descriptor, NOISE.take(BLOCK_BYTES), offset) != BLOCK_BYTES:
                raise BenchmarkError(f"a write at {offset} was cut short")
            if sync_each:
                os.fsync(descriptor)
            count += 1
            if time.monotonic() - start > limit_s:
                break
        os.fsync(descriptor)
        seconds, cpu_s = time.monotonic() - start, machine_cpu_s() - start_cpu_s
    return Pace(count / seconds, cpu_s * COSTED_OPERATIONS / count)


def _fio(mount: Mount, load: Load, counter: str, *options: str) -> Pace:
    """Runs fio on the load's file, and returns how fast one of its counters rose. Bytes are MB."""
    directory = str(mount.path).replace(":", r"\:")
    naming = "filename_format" if "$jobnum" in load.file_name else "filename"
    start_cpu_s = machine_cpu_s()
    output = run(
        "fio",
        "--name=job",
        # As a process, the job would leave the group that is killed on an interrupt.
        "--thread",
        f"--directory={directory}",
        f"--{naming}={load.file_name}",
        f"--size={load.file_bytes}",
        "--ioengine=psync",
        "--fallocate=none",
        "--output-format=json",
        *options,
    )
    cpu_s = machine_cpu_s() - start_cpu_s
    jobs = json.loads(output[output.index("{") :])["jobs"]
    seconds = max(1, *(job["job_runtime"] for job in jobs)) / 1000
    amounts = [job["read"][counter] + job["write"][counter] for job in jobs]
    if not all(amounts):
        raise BenchmarkError(f"one of fio's {len(jobs)} clients did nothing")
    amount = sum(amounts)
    unit, costed = (1e6, 1e9) if counter == "io_bytes" else (1, COSTED_OPERATIONS)
    return Pace(amount / unit / seconds, cpu_s * costed / amount)


def machine_cpu_s() -> float:
    """How long the machine's processors have worked, so that a kernel's threads count too."""
    ticks = map(int, Path("/proc/stat").read_text().split()[1:8])
    user, nice, system, _idle, _waiting, interrupts, soft_interrupts = ticks
    return (user + nice + system + interrupts + soft_interrupts) / os.sysconf("SC_CLK_TCK")
