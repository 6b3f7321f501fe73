"""Everyday work. These groups share one set of disks, so each meets what the earlier ones left."""

import os
import random
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from mounts import Mount
from noise import NOISE
from processes import BenchmarkError, Word, run
from spinning import files
from spinning.bench import Bench
from workloads import GIB, KIB, MIB

FILE_MIB = 128
BLOCK_BYTES = 4 * KIB
TREE, SMOKE_TREE = Path("/usr/include"), Path("/usr/include/netinet")
COPY_BYTES_PER_S = 100 * MIB
COPY_LIMIT_BYTES = 2 * GIB


def stream(bench: Bench[Mount]) -> None:
    write_and_read(bench, "stream", bench.scaled(512))


def write_and_read(bench: Bench[Mount], name: str, mib: int) -> None:
    path = bench.mount.path / name
    with bench.rate(f"{name}_write", mib):
        files.write(path, mib)
    with bench.cold_rate(f"{name}_read", mib):
        files.read(path, mib)


def four_streams(bench: Bench[Mount]) -> None:
    """Files written at once and read alone; then others, written alone and read at once."""
    mib = bench.scaled(FILE_MIB)
    copies = four_paths(bench.mount, "copy")
    with bench.rate("four_writers", 4 * mib):
        files.at_once(files.write, copies, mib)
    with bench.cold_rate("read_one_of_four", mib):
        files.read(copies[1], mib)
    films = four_paths(bench.mount, "film")
    for film in films:
        files.write(film, mib)
    with bench.cold_rate("four_readers", 4 * mib):
        files.at_once(files.read, films, mib)


def four_paths(mount: Mount, stem: str) -> list[Path]:
    return [mount.path / f"{stem}{index}" for index in range(4)]


def download(bench: Bench[Mount]) -> None:
    path, mib = bench.mount.path / "download", bench.scaled(FILE_MIB)
    blocks = download_blocks(mib)
    with bench.rate("download_write", mib):
        files.write_pieces(path, blocks, sparse_mib=mib)
    with bench.cold_rate("download_read", mib):
        files.read(path, mib)


def download_blocks(mib: int) -> list[files.Piece]:
    """Pieces of 256 KiB in random order. Eight arrive at a time, in alternate blocks of 16 KiB."""
    piece_bytes, block_bytes, peers = 256 * KIB, 16 * KIB, 8
    in_order = range(0, mib * MIB, piece_bytes)
    pieces = random.Random(2).sample(in_order, len(in_order))
    return [
        (piece + within, block_bytes)
        for first in range(0, len(pieces), peers)
        for within in range(0, piece_bytes, block_bytes)
        for piece in pieces[first : first + peers]
    ]


def image(bench: Bench[Mount]) -> None:
    """A disk image, read after scattered overwrites."""
    path, mib = bench.mount.path / "image", bench.scaled(FILE_MIB)
    files.write(path, mib)
    chance = random.Random(3)
    blocks = [chance.randrange(mib * MIB // BLOCK_BYTES) for _ in range(bench.scaled(3000))]
    files.write_pieces(path, [(block * BLOCK_BYTES, BLOCK_BYTES) for block in blocks])
    with bench.cold_rate("aged_image_read", mib):
        files.read(path, mib)


def tree(bench: Bench[Mount]) -> None:
    """This machine's C headers are copied in, listed, read and deleted."""
    source = SMOKE_TREE if bench.results.smoke else TREE
    count = sum(len(names) for _, _, names in os.walk(source))
    if not count:
        raise BenchmarkError(f"{source} has no files to copy: install the C library's headers")
    path = copy_tree(bench, source, count)
    with bench.cold_rate("tree_list", count):
        run("du", "-s", path)
    with bench.cold_rate("tree_read", count):
        read_tree(path)
    with bench.cold_rate("tree_delete", count):
        _run_durably(bench.mount, "rm", "-r", path)


def copy_tree(bench: Bench[Mount], source: Path, count: int) -> Path:
    """Times the copy of a tree that has so many files, and returns where the copy is."""
    path = bench.mount.path / "tree"
    read_tree(source)  # The copy should not have to wait for its source.
    with bench.rate("tree_copy", count):
        _run_durably(bench.mount, "cp", "-a", source, path)
    return path


def database(bench: Bench[Mount]) -> None:
    """Synced overwrites of one block, alone and beside a large copy."""
    path, mib = bench.mount.path / "database", 8
    files.write(path, mib)

    def commit(name: str, count: int) -> None:
        with bench.rate(name, count):
            for number in range(count):
                block = number * 7919 % (mib * MIB // BLOCK_BYTES)  # A prime scatters them.
                files.write_pieces(path, [(block * BLOCK_BYTES, BLOCK_BYTES)])

    commit("commits", bench.scaled(100))
    with _copying(bench.mount.path / "bulk"):
        time.sleep(bench.scaled(2000) / 1000)
        commit("commits_beside_copy", bench.scaled(30))


def read_tree(path: Path) -> None:
    # Writing to /dev/null, tar would not read the files.
    run("bash", "-o", "pipefail", "-c", 'tar -cf - "$0" | wc -c', path)


def _run_durably(mount: Mount, *command: Word) -> None:
    run(*command)
    # Both fsync and syncfs, since the second does not reach every FUSE mount.
    run("sync", mount.path)
    run("sync", "--file-system", mount.path)


@contextmanager
def _copying(path: Path) -> Iterator[None]:
    """Keeps a file growing at a steady rate, and removes it afterwards."""
    finished, start = threading.Event(), time.monotonic()

    def copy() -> None:
        with path.open("wb", buffering=0) as file:
            while not finished.is_set() and file.tell() < COPY_LIMIT_BYTES:
                file.write(NOISE.take(MIB))
                if file.tell() % (8 * MIB) == 0:
                    # This starts write-back, which a copy larger than memory cannot put off.
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                files.sleep_until(start + file.tell() / COPY_BYTES_PER_S)

    with ThreadPoolExecutor(max_workers=1) as executor:
        try:
            copier = executor.submit(copy)
            yield
        finally:
            finished.set()
        copier.result()
    path.unlink()
