"""How work on small files scales from one client to several, and what the catalog lock costs."""

import os
import time
from functools import partial
from pathlib import Path

from mounts import Mount
from noise import Noise
from processes import Cleanup
from results import Pace, Results
from twillfs import Twillfs
from workers import Worker
from workloads import COSTED_OPERATIONS, FILES_PER_DIRECTORY, KIB, Load, machine_cpu_s, write_file

# These are the creation, the write, the stat and the deletion.
OPERATIONS_PER_FILE = 4


def measure(results: Results, system: str, mount: Mount, load: Load, clients: int) -> None:
    """Records operations a second, and the use of the catalog lock if the daemon reports it."""
    name = f"scaling-{clients}"
    directories = [mount.path / f"client{index}" for index in range(clients)]
    for directory in directories:
        directory.mkdir()
    churns = [partial(_churn, directory, Noise()) for directory in directories]
    before = mount.catalog_lock() if isinstance(mount, Twillfs) else None
    with Cleanup() as cleanup:
        start, start_cpu_s = time.monotonic(), machine_cpu_s()
        deadline = start + load.duration_s
        workers = [Worker(cleanup, partial(churn, deadline)) for churn in churns]
        operations = sum(worker.result() for worker in workers)
        seconds, cpu_s = time.monotonic() - start, machine_cpu_s() - start_cpu_s
    after = mount.catalog_lock() if isinstance(mount, Twillfs) else None
    results.record(system, name, Pace(operations / seconds, cpu_s * COSTED_OPERATIONS / operations))
    if before and after:
        waited_s = (after.waited_s - before.waited_s) / clients
        exclusive_s = after.exclusive_s - before.exclusive_s
        results.record(system, f"{name}.waiting-percent", 100 * waited_s / seconds)
        results.record(system, f"{name}.serial-percent", 100 * exclusive_s / cpu_s)


def _churn(directory: Path, noise: Noise, deadline: float) -> int:
    """Writes, stats and deletes batches of files, and returns the number of operations."""
    files = 0
    # Building a `Path` for each file would take a measurable share of the time.
    while not files or time.monotonic() < deadline:
        paths = [f"{directory}/{files + index}" for index in range(FILES_PER_DIRECTORY)]
        for path in paths:
            write_file(path, noise.take(6 * KIB), sync=False)
        for path in paths:
            os.stat(path)  # noqa: PTH116
        for path in paths:
            os.unlink(path)  # noqa: PTH108
        files += len(paths)
    return files * OPERATIONS_PER_FILE
