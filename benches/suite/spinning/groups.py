"""The groups of workloads, the systems that each is for, and one round of them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import product

from mounts import BACKENDS, BUILDS, Mount, Setup
from processes import BenchmarkError, Cleanup
from results import Results
from rotation import rotated
from spinning import everyday, jobs, latency, layout, moving_in
from spinning.bench import Bench, System
from spinning.disks import Disks
from spinning.systems import OneDisk, SpinningBtrfs, SpinningTwillfs, TwillfsInPlace

SYSTEMS: dict[str, Callable[[Cleanup, Setup, Disks], Mount]] = {
    "twillfs": SpinningTwillfs,
    "released": SpinningTwillfs,
    "btrfs": SpinningBtrfs,
    "ext4": OneDisk,
}
USUAL_SYSTEMS = [*BUILDS, "btrfs"]

# These share one set of disks, and run in this order.
EVERYDAY: dict[str, Callable[[Bench[Mount]], None]] = {
    "stream": everyday.stream,
    "four_streams": everyday.four_streams,
    "download": everyday.download,
    "image": everyday.image,
    "tree": everyday.tree,
    "database": everyday.database,
}
# Each of these has new disks, as have the groups that make pools of their own.
SEPARATE: dict[str, Callable[[Bench[Mount]], None]] = {
    "large": layout.large,
    "trickle": layout.trickle,
    "recorders": layout.recorders,
    "latency": latency.measure,
}
USUAL_GROUPS = [*EVERYDAY, *SEPARATE, "upgrade", "jobs", "import"]
GROUPS = [*USUAL_GROUPS, "elements"]


def measure_round(
    results: Results, setup: Setup, systems: list[str], chosen: list[str], round_index: int
) -> None:
    for system in rotated(systems, round_index):
        if shared := [group for name, group in EVERYDAY.items() if name in chosen]:
            with new_bench(results, setup, system, SYSTEMS[system]) as bench:
                for group in shared:
                    group(bench)
        for name, group in SEPARATE.items():
            if name in chosen:
                with new_bench(results, setup, system, SYSTEMS[system]) as bench:
                    group(bench)
        if "upgrade" in chosen and system == "twillfs":
            _measure_upgrade(results, setup)
        if "jobs" in chosen:
            _measure_jobs(results, setup, system)
        if "import" in chosen and system in BUILDS:
            for way in rotated((moving_in.with_import, moving_in.with_rsync), round_index):
                with new_bench(results, setup, system, TwillfsInPlace) as shared_disks:
                    way(shared_disks)
        if "elements" in chosen and system in BUILDS:
            _measure_elements(results, setup, system, round_index)
    if not results.samples:
        raise BenchmarkError(
            "nothing to measure: jobs is for twillfs and btrfs, import and elements for twillfs, "
            "and upgrade for twillfs with --released-binary"
        )


def _measure_upgrade(results: Results, setup: Setup) -> None:
    if setup.released_binary:
        earlier = setup.for_system("released")
        with new_bench(results, earlier, "twillfs", SpinningTwillfs) as bench:
            layout.upgrade(bench, setup.binary)


def _measure_jobs(results: Results, setup: Setup, system: str) -> None:
    if system in BUILDS:
        with new_bench(results, setup, system, partial(SpinningTwillfs, parity=1)) as ours:
            jobs.promote(ours)
            jobs.maintain(ours)
    elif system == "btrfs":
        with new_bench(results, setup, system, partial(SpinningBtrfs, parity=1)) as theirs:
            jobs.promote(theirs)


def _measure_elements(results: Results, setup: Setup, system: str, round_index: int) -> None:
    """These pools are made with options of their own, and not with --create-options."""
    for size, code in rotated(product(jobs.ELEMENT_SIZES, jobs.ELEMENT_CODES), round_index):
        shaped = replace(setup, create_options=[f"--code={code}", f"--element-size={size}"])
        with new_bench(results, shaped, system, SpinningTwillfs) as bench:
            jobs.elements(bench, code, size)


@contextmanager
def new_bench(
    results: Results, setup: Setup, system: str, make: Callable[[Cleanup, Setup, Disks], System]
) -> Iterator[Bench[System]]:
    with Cleanup() as cleanup:
        disks = Disks(cleanup, setup, 1 if system == "ext4" else BACKENDS)
        yield Bench(results, system, disks, make(cleanup, setup.for_system(system), disks))
