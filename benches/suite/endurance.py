"""A pool of millions of files under sixteen mixed clients, on the model of spinning disks.

This measures no speed. It requires that no call fails, that each read gives what was written, and
that `check` is clean afterwards, with a catalog many times the size of its cache.
"""

import os
import random
import shutil
import sys
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from itertools import repeat
from pathlib import Path

from mounts import Setup
from processes import BenchmarkError, Cleanup, run
from spinning.disks import Disks
from spinning.systems import SpinningTwillfs
from twillfs import Twillfs
from workloads import KIB, MIB

CLIENTS = 16
DIRECTORY_FILES = 1000
SNAPSHOT_PERIOD_S = 60
KEPT_SNAPSHOTS = 3


def _path(root: Path, number: int) -> Path:
    return root / str(number // DIRECTORY_FILES) / str(number)


def _first_contents(number: int) -> bytes:
    return f"{number:100}".encode()


@dataclass
class Client:
    """Works on every sixteenth directory, and knows what each file there should hold."""

    root: Path
    directories: range
    rng: random.Random
    # The seed and the length of each file that has been rewritten, or `None` if it is deleted.
    changed: dict[int, tuple[int, int] | None] = field(default_factory=dict)
    calls: Counter[str] = field(default_factory=Counter)

    def work(self, seconds: float) -> "Client":
        actions: list[Callable[[int], None]] = [
            self.verify,
            self.rewrite,
            self.replace_and_sync,
            self.delete,
            self.set_attribute,
            self.list_directory,
        ]
        # Each client has a mixture of its own, so some mostly read and others mostly sync.
        weights = [usual * self.rng.random() for usual in (8, 4, 1, 2, 2, 0.2)]
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            action = self.rng.choices(actions, weights)[0]
            first = self.rng.choice(self.directories) * DIRECTORY_FILES
            for number in self.rng.sample(range(first, first + DIRECTORY_FILES), 4):
                action(number)
                self.calls[action.__name__] += 1
        return self

    def verify(self, number: int) -> None:
        path = _path(self.root, number)
        if (path.read_bytes() if path.exists() else None) != self._expected(number):
            raise BenchmarkError(f"{path} does not hold what was written")

    def verify_changes(self) -> None:
        for number in sorted(self.changed):
            self.verify(number)

    def rewrite(self, number: int) -> None:
        _path(self.root, number).write_bytes(self._new_contents(number))

    def replace_and_sync(self, number: int) -> None:
        path = _path(self.root, number)
        with path.with_suffix(".new").open("wb", buffering=0) as file:
            file.write(self._new_contents(number))
            os.fsync(file.fileno())
        path.with_suffix(".new").rename(path)

    def delete(self, number: int) -> None:
        if self._exists(number):
            _path(self.root, number).unlink()
        self.changed[number] = None

    def set_attribute(self, number: int) -> None:
        if self._exists(number):
            path, value = _path(self.root, number), self.rng.randbytes(self.rng.randrange(4 * KIB))
            os.setxattr(path, "user.endurance", value)
            if os.getxattr(path, "user.endurance") != value:
                raise BenchmarkError(f"{path} does not have the attribute that was set")

    def list_directory(self, number: int) -> None:
        first, directory = number - number % DIRECTORY_FILES, _path(self.root, number).parent
        expected = filter(self._exists, range(first, first + DIRECTORY_FILES))
        if sorted(int(path.name) for path in directory.iterdir()) != list(expected):
            raise BenchmarkError(f"{directory} does not list the files that it has")

    def _new_contents(self, number: int) -> bytes:
        most_bytes = 8 * MIB if self.rng.randrange(500) == 0 else 16 * KIB
        self.changed[number] = (self.rng.getrandbits(64), self.rng.randrange(most_bytes))
        return self._expected(number) or b""

    def _exists(self, number: int) -> bool:
        return self.changed.get(number, ()) is not None

    def _expected(self, number: int) -> bytes | None:
        if number not in self.changed:
            return _first_contents(number)
        recipe = self.changed[number]
        return random.Random(recipe[0]).randbytes(recipe[1]) if recipe else None


def endure(setup: Setup, files: int, minutes: float, filled: Path) -> None:
    directories = max(files // DIRECTORY_FILES, CLIENTS)
    filled = filled / f"{directories * DIRECTORY_FILES}-files"
    if not filled.exists():
        _fill(setup, directories, filled)
    with Cleanup() as cleanup, ProcessPoolExecutor(CLIENTS) as processes:
        pool = SpinningTwillfs(cleanup, setup, Disks(cleanup, setup, 5))
        pool.take_backends_from(filled)
        _tell(f"{CLIENTS} clients work for {minutes:g} minutes")
        clients = [
            Client(pool.path, range(index, directories, CLIENTS), random.Random(index))
            for index in range(CLIENTS)
        ]
        working = processes.map(Client.work, clients, repeat(minutes * 60))
        _keep_snapshots(pool, minutes * 60)
        clients = list(working)
        _tell(f"they have made {dict(sum((it.calls for it in clients), Counter[str]()))}")
        pool.make_cold()
        list(processes.map(Client.verify_changes, clients))
        _tell("what they changed reads back")
        print(pool.check())
        _tell(f"the daemon took at most {pool.peak_memory_bytes // MIB} MiB")


def _fill(setup: Setup, directories: int, filled: Path) -> None:
    """Fills a pool on the scratch disk, which is far quicker, and keeps its backends."""
    _tell(f"filling a pool, to be kept in {filled}")
    with Cleanup() as cleanup, ProcessPoolExecutor(4) as processes:
        pool = Twillfs(cleanup, setup)
        list(processes.map(_fill_directory, repeat(pool.path), range(directories)))
        pool.unmount()
        unfinished = filled.with_suffix(".new")
        unfinished.mkdir(parents=True)
        for backend in pool.home.glob("backend*"):
            shutil.move(backend, unfinished)
        unfinished.rename(filled)
    run("sync", "--file-system", filled)


def _fill_directory(root: Path, directory: int) -> None:
    (root / str(directory)).mkdir()
    for number in range(directory * DIRECTORY_FILES, (directory + 1) * DIRECTORY_FILES):
        descriptor = os.open(_path(root, number), os.O_WRONLY | os.O_CREAT, 0o644)
        os.write(descriptor, _first_contents(number))
        os.close(descriptor)


def _keep_snapshots(pool: Twillfs, seconds: float) -> None:
    end, count = time.monotonic() + seconds, 0
    while time.monotonic() + SNAPSHOT_PERIOD_S < end:
        time.sleep(SNAPSHOT_PERIOD_S)
        pool.take_snapshot(str(count))
        if count >= KEPT_SNAPSHOTS:
            pool.start_deleting_snapshot(str(count - KEPT_SNAPSHOTS))
        count += 1


def _tell(news: str) -> None:
    print(f"{time.strftime('%H:%M:%S')} {news}", file=sys.stderr)
