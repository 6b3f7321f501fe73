"""Files that are hard to lay out in order, and what defragmenting makes of them."""

import os
import random
import sys
import time
from pathlib import Path

from mounts import Mount
from spinning import everyday, files
from spinning.bench import Bench
from spinning.systems import SpinningTwillfs
from workloads import KIB, MIB

# twillfs defragments a file by itself once it has been left alone for this long.
QUIET_S = 30
RECORDERS, RECORDER_MIB_PER_S, RECORDING_S, APPEND_BYTES = 12, 8, 6, 64 * KIB


def large(bench: Bench[Mount]) -> None:
    """Six times the cache of twillfs."""
    everyday.write_and_read(bench, "large", bench.scaled(1536))


def trickle(bench: Bench[Mount]) -> None:
    """A download that syncs after every eight pieces, so that no cache can put them in order."""
    path, mib = bench.mount.path / "trickle", bench.scaled(256)
    pieces = random.Random(4).sample(range(mib), mib)
    with bench.rate("trickle_write", mib), files.writing(path) as descriptor:
        os.ftruncate(descriptor, mib * MIB)
        for count, piece in enumerate(pieces, start=1):
            files.put(descriptor, piece * MIB, MIB)
            if count % 8 == 0:
                os.fsync(descriptor)
    _read_as_written(bench, "trickle_read", path, mib)
    if not isinstance(bench.mount, SpinningTwillfs):
        return
    with bench.job("trickle_defragment"):
        bench.mount.defragment()
    with bench.cold_rate("trickle_read_defragmented", mib):
        files.read(path, mib)
    fresh = bench.mount.path / "fresh"
    files.write(fresh, mib)
    with bench.cold_rate("trickle_read_fresh", mib):
        files.read(fresh, mib)


def recorders(bench: Bench[Mount]) -> None:
    """Many files that grow slowly, side by side."""
    paths = [bench.mount.path / f"recording{index}" for index in range(RECORDERS)]
    mib = bench.scaled(RECORDER_MIB_PER_S * RECORDING_S)
    with bench.rate("recorders_write", RECORDERS * mib):
        files.at_once(_record, paths, mib)
    _read_as_written(bench, "recorders_read", paths[1], mib)


def upgrade(bench: Bench[SpinningTwillfs], binary: Path) -> None:
    """The released twillfs, which is mounted, writes files. `binary` then takes its pool over."""
    pool, mib = bench.mount, bench.scaled(everyday.FILE_MIB)
    copies, download = everyday.four_paths(pool, "copy"), pool.path / "download"
    files.at_once(files.write, copies, mib)
    files.write_pieces(download, everyday.download_blocks(mib), sparse_mib=mib)
    pool.switch_to(binary)
    paths = {"released_one_of_four": copies[1], "released_download": download}
    for name, path in paths.items():
        _read_as_written(bench, name, path, mib)
    with bench.job("released_defragment"):
        pool.defragment()
    for name, path in paths.items():
        with bench.cold_rate(f"{name}_defragmented", mib):
            files.read(path, mib)


def _record(path: Path, mib: int) -> None:
    start = time.monotonic()
    with files.writing(path) as descriptor:
        for offset in range(0, mib * MIB, APPEND_BYTES):
            files.put(descriptor, offset, APPEND_BYTES)
            files.sleep_until(start + (offset + APPEND_BYTES) / (RECORDER_MIB_PER_S * MIB))


def _read_as_written(bench: Bench[Mount], name: str, path: Path, mib: int) -> None:
    """A cold read, which should end before twillfs defragments the file unasked."""
    with bench.cold_rate(name, mib):
        files.read(path, mib)
    if isinstance(bench.mount, SpinningTwillfs) and time.time() - path.stat().st_mtime > QUIET_S:
        print(f"warning: {name} ended so late that defragmenting may have begun", file=sys.stderr)
