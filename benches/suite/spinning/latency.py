"""How long calls that need no disk take while other clients wait for the disks."""

import math
import os
import statistics
import sys
import time
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path

from mounts import Mount
from noise import NOISE
from processes import Cleanup
from spinning import files, probes
from spinning.bench import Bench
from spinning.probes import Probe
from spinning.systems import SpinningTwillfs
from workers import Worker
from workloads import FILES_PER_DIRECTORY, KIB, MIB, write_file

# Each tree should keep its client busy for as long as the probes run.
TREE_DIRECTORIES = {"walked": 400, "deleted": 640}
FILE_BYTES, BLOCK_BYTES = 6 * KIB, 4 * KIB
SAMPLES, CALLS_PER_S, SAMPLING_LIMIT_S = 5000, 1000, 60
SPIN_UP_MS = 8000
# At a higher rate, the probes would measure how many changes fit in memory.
CREATIONS_PER_S = 10


def measure(bench: Bench[Mount]) -> None:
    root = bench.mount.path
    for name in TREE_DIRECTORIES:
        for path in _tree_files(bench, name):
            path.parent.mkdir(parents=True, exist_ok=True)
            write_file(str(path), NOISE.take(FILE_BYTES), sync=False)
    for name in ("cached", "mkdir", "create"):
        (root / name).mkdir()
    files.write(root / "cached/file", 1)
    files.write(root / "database", 1)
    _during_spin_up(bench)
    _under_load(bench)


def _during_spin_up(bench: Bench[Mount]) -> None:
    """The disks answer nothing for a while, and one client waits for them in a cold lookup."""
    root, stall_s = bench.mount.path, bench.scaled(SPIN_UP_MS) / 1000
    paced = {name: (probe, CALLS_PER_S) for name, probe in _cached_probes(bench.mount).items()}
    for name, make in (("mkdir", Path.mkdir), ("create", _create_file)):
        paced[name] = (partial(probes.create, root / name, make), CREATIONS_PER_S)
    # Mounting reads part of the metadata, so any one file might be cached already. In a smoke
    # run, twillfs has all of them cached.
    cold = [path for name in TREE_DIRECTORIES for path in _tree_files(bench, name)]
    cold = cold[::FILES_PER_DIRECTORY]
    bench.mount.make_cold()
    for probe, _ in paced.values():
        probes.warm_up(probe)
    if isinstance(bench.mount, SpinningTwillfs):
        bench.mount.evict_catalog()
    # The fsync commits the warm-up, so that the disks are idle when they stop.
    files.write_pieces(root / "database", [(0, BLOCK_BYTES)])
    with Cleanup() as cleanup:
        with bench.disks.stalled():
            lookup = Worker(cleanup, partial(_longest_lookup_ms, cold))
            samplers = {
                name: Worker(
                    cleanup,
                    partial(probes.sample_ms, probe, rate, math.ceil(rate * stall_s), stall_s),
                )
                for name, (probe, rate) in paced.items()
            }
            time.sleep(stall_s)
            if lookup.has_finished():
                _warn(bench, "the cold lookup did not wait for the disks to spin up")
        bench.results.record(bench.subject, "spin_up_lookup", lookup.result())
        for name, sampler in samplers.items():
            bench.results.record(bench.subject, f"spin_up_{name}", max(sampler.result()))


def _under_load(bench: Bench[Mount]) -> None:
    """Three clients keep the disks busy until the probes have taken their samples."""
    root, cached = bench.mount.path, _cached_probes(bench.mount)
    bench.mount.make_cold()
    for probe in cached.values():
        probes.warm_up(probe)
    pace = (CALLS_PER_S, bench.scaled(SAMPLES), SAMPLING_LIMIT_S)
    with Cleanup() as cleanup:
        clients = {
            "walk": Worker(cleanup, partial(_walk, root / "walked")),
            "deletion": Worker(cleanup, partial(_delete, root / "deleted")),
            "synced writes": Worker(cleanup, partial(_write_synced, root / "database")),
        }
        samplers = {
            name: Worker(cleanup, partial(probes.sample_ms, probe, *pace))
            for name, probe in cached.items()
        }
        samples_ms = {name: sampler.result() for name, sampler in samplers.items()}
        for name, client in clients.items():
            if client.has_finished():
                client.result()
                _warn(bench, f"the {name} ended before the probes, so the load was lighter")
    for name, samples in samples_ms.items():
        record = partial(bench.results.record, bench.subject)
        record(f"cached_{name}_median", statistics.median(samples))
        record(f"cached_{name}_p999", sorted(samples)[math.ceil(0.999 * len(samples)) - 1])
        record(f"cached_{name}_maximum", max(samples))
        record(f"cached_{name}_samples", len(samples))


def _cached_probes(mount: Mount) -> dict[str, Probe]:
    """A filesystem in the kernel has no daemon to reach, so it gets plain cached calls."""
    path, reach_daemon = mount.path / "cached/file", isinstance(mount, SpinningTwillfs)
    return {
        "stat": partial(probes.stat, path, reach_daemon=reach_daemon),
        "read": partial(probes.read, path, reach_daemon=reach_daemon),
    }


def _tree_files(bench: Bench[Mount], name: str) -> Iterator[Path]:
    for directory in range(bench.scaled(TREE_DIRECTORIES[name])):
        for file in range(FILES_PER_DIRECTORY):
            yield bench.mount.path / f"{name}/{directory}/{file}"


def _create_file(path: Path) -> None:
    path.touch(exist_ok=False)


def _longest_lookup_ms(paths: list[Path]) -> float:
    longest_s = 0.0
    for path in paths:
        start = time.monotonic()
        path.stat()
        longest_s = max(longest_s, time.monotonic() - start)
    return 1000 * longest_s


def _walk(tree: Path) -> None:
    """Lists each directory and reads each file, as a backup does."""
    for directory in tree.iterdir():
        for path in directory.iterdir():
            path.read_bytes()


def _delete(tree: Path) -> None:
    for directory in tree.iterdir():
        for path in directory.iterdir():
            path.unlink()
        directory.rmdir()


def _write_synced(path: Path) -> None:
    """Overwrites one block after another, each with an fsync, until it is killed."""
    with files.writing(path) as descriptor:
        for offset in count(step=BLOCK_BYTES):
            files.put(descriptor, offset % MIB, BLOCK_BYTES)
            os.fsync(descriptor)


def _warn(bench: Bench[Mount], problem: str) -> None:
    print(f"warning: {bench.subject}: {problem}", file=sys.stderr)
