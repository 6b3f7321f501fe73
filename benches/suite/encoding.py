"""What compression and encryption cost and save: the rows, and one round of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import compare
import sources
import workloads
from mounts import BACKENDS, Mount, Setup
from peers import Btrfs, Gocryptfs
from processes import BenchmarkError, Cleanup
from ratios import Baseline, Row
from results import Results
from rotation import rotated
from spinning import everyday, files
from spinning.bench import Bench
from spinning.disks import Disks
from spinning.groups import new_bench
from spinning.systems import CompressingBtrfs, SpinningTwillfs
from twillfs import Twillfs
from workloads import MIB, Load

TEXT_MIB = 512
DATA_SHARE = (BACKENDS - 2) / BACKENDS
BTRFS_METADATA_COPIES = 3


def _with_options(setup: Setup, *options: str) -> Setup:
    return replace(setup, create_options=[*setup.create_options, *options])


def _uncompressed(cleanup: Cleanup, setup: Setup) -> Twillfs:
    return Twillfs(cleanup, _with_options(setup, "--compression=off"))


def _uncompressed_spinning(cleanup: Cleanup, setup: Setup, disks: Disks) -> SpinningTwillfs:
    return SpinningTwillfs(cleanup, _with_options(setup, "--compression=off"), disks)


def _encrypted(cleanup: Cleanup, setup: Setup) -> Twillfs:
    key_file = Mount(cleanup, setup).make_key_file()
    setup = replace(setup, mount_options=(*setup.mount_options, "-o", f"key_file={key_file}"))
    return Twillfs(cleanup, _with_options(setup, "--encrypt", f"--key-file={key_file}"))


POOLS: dict[str, Callable[[Cleanup, Setup], Twillfs]] = {
    "uncompressed": _uncompressed,
    "twillfs": Twillfs,
    "encrypted": _encrypted,
}
FAST_SYSTEMS: dict[str, Callable[[Cleanup, Setup], Mount]] = {**POOLS, "gocryptfs": Gocryptfs}
SPINNING_POOLS: dict[str, Callable[[Cleanup, Setup, Disks], Twillfs]] = {
    "uncompressed": _uncompressed_spinning,
    "twillfs": SpinningTwillfs,
}
TREE_SYSTEMS: dict[str, Callable[[Cleanup, Setup, Disks], Twillfs | Btrfs]] = {
    **SPINNING_POOLS,
    "btrfs-zstd": CompressingBtrfs,
}
SYSTEMS = list(dict.fromkeys([*FAST_SYSTEMS, *TREE_SYSTEMS]))

RATES = (
    "sequential-write",
    "sequential-read",
    "random-read",
    "random-write",
    "synced-write",
    "small-files",
)
SPINNING_WORKLOADS = ("tree", "text")
WORKLOADS = [*RATES, "space", *SPINNING_WORKLOADS]

COMPRESSION = Baseline("Default / uncompressed", ("uncompressed",))
ENCRYPTION = Baseline("Encrypted / default", ("twillfs",), subject="encrypted")
GOCRYPTFS = Baseline("Encrypted / gocryptfs", ("gocryptfs",), subject="encrypted")
BTRFS_ZSTD = Baseline("Default / btrfs with zstd", ("btrfs-zstd",))
BASELINES = (COMPRESSION, ENCRYPTION, GOCRYPTFS, BTRFS_ZSTD)

RATE_ROWS = tuple(row for row in compare.ROWS if row.name in RATES)
SPACE_ROWS = (
    Row("large-columns", "One incompressible file: column files"),
    Row("large-catalog", "One incompressible file: one catalog replica"),
    Row("small-columns", "Incompressible 6 KiB files: column files"),
    Row("small-catalog", "Incompressible 6 KiB files: one catalog replica"),
)
SPINNING_ROWS = (
    Row("tree_copy", "Source tree copied to spinning disks, files/s"),
    Row("tree_read", "Cold read of that tree, files/s"),
    Row("text_write", f"{TEXT_MIB} MiB of text written to spinning disks and synced, MiB/s"),
    Row("text_read", "Cold read of that text, MiB/s"),
)
COMPRESSIBLE_SPACE_ROWS = (
    Row("tree_size", "Source tree: size of its files", has_ratios=False),
    Row("tree_data", "Source tree: data as stored, without parity"),
    Row("tree_metadata", "Source tree: one copy of the metadata"),
    Row("tree_one_copy", "Source tree: the sum of those two"),
    Row("tree_allocated", "Source tree: that sum, with data as allocated"),
    Row("tree_redundant", "Source tree: with parity and all copies of the metadata"),
    Row("tree_raw", "Source tree: all files on the backends, with logs and reserves"),
    Row("text_data", "Text: data as stored, without parity"),
)


def measure_round(
    results: Results, setup: Setup, systems: list[str], chosen: list[str], round_index: int
) -> None:
    """The systems of one comparison run back to back, and each comparison rotates by itself."""
    load = workloads.SMOKE_LOAD if results.smoke else Load()

    def in_order(*candidates: str) -> list[str]:
        return rotated((system for system in systems if system in candidates), round_index)

    if any(name in RATES for name in chosen):
        for system in in_order(*FAST_SYSTEMS):
            compare.measure_shared(results, setup, load, system, FAST_SYSTEMS[system], chosen)
    if "space" in chosen:
        for system in in_order(*POOLS):
            _measure_space(results, setup, load, system)
    if "tree" in chosen:
        _measure_tree(results, setup, in_order(*TREE_SYSTEMS))
    if "text" in chosen:
        _measure_text(results, setup, in_order(*SPINNING_POOLS))
    if not results.samples:
        raise BenchmarkError("nothing to measure: none of these workloads is for these systems")


def _measure_space(results: Results, setup: Setup, load: Load, system: str) -> None:
    """Each in a new pool, since the timed workloads overwrite more in a faster one."""
    fills: dict[str, Callable[[Mount, Load], object]] = {
        "large": workloads.sequential_write,
        "small": workloads.small_files,
    }
    for name, fill in fills.items():
        with Cleanup() as cleanup:
            pool = POOLS[system](cleanup, setup)
            fill(pool, load)
            status = pool.status()
            if status["stored_bytes"] < 0.99 * status["used_bytes"]:
                raise BenchmarkError(f"{system} compressed data that should be incompressible")
            pool.unmount()  # Until a checkpoint, the new rows are only in the log.
            results.record(system, f"{name}-columns", pool.column_bytes() / MIB)
            results.record(system, f"{name}-catalog", pool.catalog_bytes() / MIB)


def _measure_tree(results: Results, setup: Setup, systems: list[str]) -> None:
    with Cleanup() as cleanup:
        source = Mount(cleanup, setup).path
        sources.copy_tree(sources.find_crates(smoke=results.smoke), source)
        paths = sources.files_in(source)
        size_bytes = sum(path.stat().st_size for path in paths)
        for system in systems:
            with new_bench(results, setup, system, TREE_SYSTEMS[system]) as bench:
                tree = everyday.copy_tree(bench, source, len(paths))
                with bench.cold_rate("tree_read", len(paths)):
                    everyday.read_tree(tree)
                results.add(system, "tree_files", len(paths))
                results.add(system, "tree_size", size_bytes / MIB)
                _record_tree_space(bench)


def _record_tree_space(bench: Bench[Twillfs | Btrfs]) -> None:
    """The checksums of btrfs are metadata. Those of twillfs are in its column files."""
    mount, record = bench.mount, partial(bench.results.record, bench.subject)
    if isinstance(mount, Twillfs):
        data_bytes = mount.status()["stored_bytes"]
        mount.unmount()
        metadata_bytes, all_metadata_bytes = mount.catalog_bytes(), mount.all_catalog_bytes()
        with_parity_bytes: float = mount.column_bytes()
        record("tree_raw", mount.backend_bytes() / MIB)
    else:
        data_bytes, metadata_bytes = mount.used_bytes("Data"), mount.used_bytes("Metadata")
        all_metadata_bytes = BTRFS_METADATA_COPIES * metadata_bytes
        # btrfs does not count the parity that is in use, so this assumes full stripes.
        with_parity_bytes = data_bytes / DATA_SHARE
    record("tree_data", data_bytes / MIB)
    record("tree_metadata", metadata_bytes / MIB)
    record("tree_one_copy", (data_bytes + metadata_bytes) / MIB)
    record("tree_allocated", (with_parity_bytes * DATA_SHARE + metadata_bytes) / MIB)
    record("tree_redundant", (with_parity_bytes + all_metadata_bytes) / MIB)


def _measure_text(results: Results, setup: Setup, systems: list[str]) -> None:
    text = sources.concatenate_text(sources.find_crates(smoke=results.smoke), TEXT_MIB * MIB)
    for system in systems:
        with new_bench(results, setup, system, SPINNING_POOLS[system]) as bench:
            path, mib = bench.mount.path / "text", bench.scaled(TEXT_MIB)
            with bench.rate("text_write", mib):
                files.write_data(path, text[: mib * MIB])
            with bench.cold_rate("text_read", mib):
                files.read(path, mib)
            results.record(system, "text_data", bench.mount.status()["stored_bytes"] / MIB)
