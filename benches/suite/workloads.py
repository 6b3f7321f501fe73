"""Workloads that run in any mount. Each returns a rate: higher is better."""

import json
import os
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from mounts import Mount
from processes import run

KIB, MIB, GIB, TIB = 1 << 10, 1 << 20, 1 << 30, 1 << 40
FILES_PER_DIRECTORY = 100


@dataclass(frozen=True)
class Load:
    """How much each workload does."""

    file_bytes: int = GIB
    overwrite_bytes: int = 32 * MIB
    overwrite_limit_s: int = 5
    duration_s: int = 3
    directories: int = 50
    file_name: str = "big"


SMOKE_LOAD = Load(16 * MIB, MIB, overwrite_limit_s=1, duration_s=1, directories=2)


def sequential_write(mount: Mount, load: Load, *options: str) -> float:
    """MB/s: one file in 1 MiB writes, then fsync. The workloads below use this file."""
    return _fio(mount, load, "io_bytes", "--rw=write", "--bs=1M", "--end_fsync=1", *options) / 1e6


def sequential_read(mount: Mount, load: Load, *options: str) -> float:
    """MB/s, in 1 MiB reads."""
    return _fio(mount, load, "io_bytes", "--rw=read", "--bs=1M", *options) / 1e6


def random_read(mount: Mount, load: Load) -> float:
    """4 KiB reads a second."""
    return _fio(
        mount, load, "total_ios", "--rw=randread", "--bs=4k", f"--runtime={load.duration_s}"
    )


def cold_sequential_read(mount: Mount, load: Load) -> float:
    mount.make_cold()
    return sequential_read(mount, load)


def cold_random_read(mount: Mount, load: Load) -> float:
    mount.make_cold()
    return random_read(mount, load)


def random_write(mount: Mount, load: Load) -> float:
    """4 KiB overwrites a second, with one fsync at the end."""
    limits = [f"--io_size={load.overwrite_bytes}", f"--runtime={load.overwrite_limit_s}"]
    return _fio(mount, load, "total_ios", "--rw=randwrite", "--bs=4k", *limits, "--end_fsync=1")


def synced_write(mount: Mount, load: Load) -> float:
    """4 KiB overwrites a second, each followed by fsync."""
    limit = f"--runtime={load.duration_s}"
    return _fio(mount, load, "total_ios", "--rw=randwrite", "--bs=4k", limit, "--fsync=1")


def small_files(mount: Mount, load: Load) -> float:
    """6 KiB files a second, in new directories, then fsync of the last one, and sync."""
    data = os.urandom(6 * KIB)
    count = load.directories * FILES_PER_DIRECTORY
    start = time.monotonic()
    tree = Path(tempfile.mkdtemp(prefix="tree-", dir=mount.path))
    for index in range(count):
        directory, name = divmod(index, FILES_PER_DIRECTORY)
        if name == 0:
            (tree / str(directory)).mkdir()
        write_file(f"{tree}/{directory}/{name}", data, sync=index == count - 1)
    os.sync()
    return count / (time.monotonic() - start)


def write_file(path: str, data: bytes, *, sync: bool) -> None:
    # Building a `Path` for each file would take a measurable share of the time.
    with open(path, "wb", buffering=0) as file:  # noqa: PTH123
        file.write(data)
        if sync:
            os.fsync(file.fileno())


def _fio(mount: Mount, load: Load, counter: str, *options: str) -> float:
    """Runs one fio job on the load's file, and returns how fast one of its counters rose."""
    file = str(mount.path / load.file_name).replace(":", r"\:")
    output = run(
        "fio",
        "--name=job",
        # As a process, the job would leave the group that is killed on an interrupt.
        "--thread",
        f"--filename={file}",
        f"--size={load.file_bytes}",
        "--ioengine=psync",
        "--fallocate=none",
        "--output-format=json",
        *options,
    )
    job = json.loads(output[output.index("{") :])["jobs"][0]
    seconds = max(job["job_runtime"], 1) / 1000
    return float((job["read"][counter] + job["write"][counter]) / seconds)
