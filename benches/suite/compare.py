"""twillfs beside its peers: the rows of the comparison, and one round of it."""

import os
import time
from collections.abc import Callable
from dataclasses import replace

import postgres
import scaling
import workloads
from mounts import BUILDS, Mount, Setup, drop_kernel_caches
from peers import Btrfs, EmptyFuse, Gluster, ZfsFuse
from processes import BenchmarkError, Cleanup
from ratios import Baseline, Row
from results import Pace, Results
from rotation import rotated
from twillfs import Twillfs
from workloads import CLIENTS, Load

SYSTEMS: dict[str, Callable[[Cleanup, Setup], Mount]] = {
    "twillfs": Twillfs,
    "released": Twillfs,
    "btrfs": Btrfs,
    "zfs-fuse": ZfsFuse,
    "gluster": Gluster,
    "empty-fuse": EmptyFuse,
    "plain": Mount,
}
PROMOTABLE: dict[str, type[Twillfs] | type[Btrfs]] = {
    "twillfs": Twillfs,
    "released": Twillfs,
    "btrfs": Btrfs,
}
PGBENCH_SYSTEMS = (*BUILDS, "btrfs", "plain")

# These share a mount and a file, and run in this order.
SHARED_WORKLOADS: dict[str, Callable[[Mount, Load], Pace]] = {
    "sequential-write": workloads.sequential_write,
    "sequential-read": workloads.cold_sequential_read,
    "random-read": workloads.cold_random_read,
    "clients-read": workloads.cold_random_read_by_clients,
    "random-write": workloads.random_write,
    "synced-write": workloads.synced_write,
    "small-files": workloads.small_files,
    "clients-write": workloads.sequential_write_by_clients,
}
WORKLOADS = [*SHARED_WORKLOADS, "degraded-read", "scaling", "pgbench", "promotion"]

ROWS = (
    Row(
        "sequential-write",
        "1 GiB sequential write and fsync, MB/s",
        Baseline("the disk alone", measure="disk-write"),
    ),
    Row("sequential-read", "Cold sequential read, MB/s"),
    Row(
        "degraded-read",
        "Cold sequential read, two backends gone, MB/s",
        Baseline("none gone", measure="read-before-loss"),
    ),
    Row("random-read", "Cold 4 KiB random reads/s"),
    Row("random-write", "4 KiB random writes/s"),
    Row("synced-write", "4 KiB writes with fsync/s"),
    Row("small-files", "6 KiB files created/s"),
    Row("clients-write", "Four clients writing a file each, MB/s"),
    Row("clients-read", "Four clients, cold 4 KiB random reads/s"),
    Row("scaling-1", "One client, small-file operations/s"),
    Row(
        f"scaling-{CLIENTS}",
        "Four clients, small-file operations/s",
        Baseline("one client", measure="scaling-1"),
    ),
    Row(
        f"scaling-{CLIENTS}.waiting-percent",
        "Wait of each for the catalog lock, % of the time",
        has_ratios=False,
    ),
    Row(
        f"scaling-{CLIENTS}.serial-percent",
        "Serial share of their work, % of processor time",
        has_ratios=False,
    ),
    Row("pgbench", "pgbench with four clients, transactions/s"),
    Row("promotion", "RAID-5 to RAID-6, 1 GiB, 4 to 5 disks, seconds", is_duration=True),
)


def measure_round(
    results: Results, setup: Setup, systems: list[str], chosen: list[str], round_index: int
) -> None:
    """Gives each system one turn, so that over the rounds a drifting disk hits all alike."""
    load = workloads.SMOKE_LOAD if results.smoke else Load()
    for system in rotated(systems, round_index):
        _measure_system(results, setup.for_system(system), load, system, chosen)
    if not results.samples:
        raise BenchmarkError("nothing to measure: none of these workloads is for these systems")


def _measure_system(
    results: Results, setup: Setup, load: Load, system: str, chosen: list[str]
) -> None:
    if any(name in SHARED_WORKLOADS for name in chosen):
        measure_shared(results, setup, load, system, SYSTEMS[system], chosen)
    if "sequential-write" in chosen and system == "twillfs":
        results.record(system, "disk-write", _disk_write_rate(setup, load))
    if "degraded-read" in chosen and system in BUILDS:
        _measure_degraded_read(results, setup, load, system)
    # Empty FUSE cannot delete files.
    if "scaling" in chosen and system != "empty-fuse":
        for clients in (1, CLIENTS):
            with Cleanup() as cleanup:
                scaling.measure(results, system, SYSTEMS[system](cleanup, setup), load, clients)
    if "pgbench" in chosen and system in PGBENCH_SYSTEMS:
        with Cleanup() as cleanup:
            mount = SYSTEMS[system](cleanup, replace(setup, mount_options=("-o", "allow_other")))
            results.record(system, "pgbench", postgres.pgbench(mount, load))
    if "promotion" in chosen and system in PROMOTABLE:
        results.record(system, "promotion", _promotion_s(setup, load, system))


def measure_shared(
    results: Results,
    setup: Setup,
    load: Load,
    system: str,
    make: Callable[[Cleanup, Setup], Mount],
    chosen: list[str],
) -> None:
    drop_kernel_caches()
    with Cleanup() as cleanup:
        mount = make(cleanup, setup)
        if "sequential-write" not in chosen:
            workloads.sequential_write(mount, load)
        for name, workload in SHARED_WORKLOADS.items():
            if name in chosen:
                results.record(system, name, workload(mount, load))


def _disk_write_rate(setup: Setup, load: Load) -> float:
    """MB/s of data, if the disk did nothing but write that data and its parity with direct I/O."""
    stored = workloads.with_parity(load)
    with Cleanup() as cleanup:
        pace = workloads.sequential_write(Mount(cleanup, setup), stored, "--direct=1", "--bs=16M")
    return pace.rate * load.file_bytes / stored.file_bytes


def _measure_degraded_read(results: Results, setup: Setup, load: Load, system: str) -> None:
    """The same file, just before the loss and just after it."""
    with Cleanup() as cleanup:
        pool = Twillfs(cleanup, setup)
        workloads.sequential_write(pool, load)
        results.record(system, "read-before-loss", workloads.cold_sequential_read(pool, load))
        pool.lose_two_backends()
        results.record(system, "degraded-read", workloads.cold_sequential_read(pool, load))


def _promotion_s(setup: Setup, load: Load, system: str) -> float:
    with Cleanup() as cleanup:
        mount = PROMOTABLE[system](cleanup, setup, parity=1)
        workloads.sequential_write(mount, load)
        mount.make_cold()
        start = time.monotonic()
        mount.promote()
        os.sync()
        seconds = time.monotonic() - start
        if not mount.has_two_parities():
            raise BenchmarkError(f"{system} ended its promotion with data still at one parity")
        return seconds
