"""A twillfs pool with default options, driven through the command line alone."""

import json
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mounts import BACKENDS, Mount, Setup, drop_kernel_caches
from processes import BenchmarkError, Cleanup, run

EXIT_REDUCED_REDUNDANCY = 3
CATALOG_PAGES = "catalog/*pages"  # An encrypted pool has `encrypted-pages`.


@dataclass(frozen=True)
class LockTimes:
    """How long threads have waited for a lock and held it exclusively, since the mount."""

    waited_s: float
    exclusive_s: float


class Twillfs(Mount):
    """Five backends with two parities. With one parity, the last is kept for `promote`."""

    def __init__(self, cleanup: Cleanup, setup: Setup, parity: int = 2) -> None:
        super().__init__(cleanup, setup)
        self.peak_memory_bytes = 0  # Of the daemons that have ended.
        self._binary = setup.binary
        self._mount_options = setup.mount_options
        self._backends = [self._backend(index) for index in range(self._backend_count(parity))]
        run(self._binary, "create", f"--parity={parity}", *setup.create_options, *self._backends)
        self.mount()

    def mount(self) -> None:
        arguments = [*self._backends, self.path]
        self._daemon = self.serve(self._binary, "mount", "-f", *self._mount_options, *arguments)

    def unmount(self) -> None:
        run(self._binary, "unmount", self.path)
        self._daemon.join()
        self._note_memory()

    def crash(self) -> None:
        self._daemon.kill()
        self.detach()
        self._note_memory()

    def make_cold(self) -> None:
        """Remounts as well, so that the daemon's own cache is as empty as the kernel's."""
        self.unmount()
        self.mount()
        drop_kernel_caches()

    def timed_mount_s(self) -> float:
        """Mounts from cold caches, up to the first listing of the root."""
        drop_kernel_caches()
        start = time.monotonic()
        self.mount()
        list(self.path.iterdir())
        return time.monotonic() - start

    def lose_two_backends(self) -> None:
        self.unmount()
        for backend in (self._backends.pop(3), self._backends.pop(1)):
            backend.rename(backend.with_suffix(".unplugged"))
        self.mount()
        self._expect_missing(2)

    def promote(self) -> None:
        backend = self._backend(len(self._backends))
        backend.mkdir(exist_ok=True)
        run(self._binary, "add", self.path, "--backend", backend, "--as", "parity", "--wait")
        self._backends.append(backend)

    def has_two_parities(self) -> bool:
        return bool(self.status()["survives"] == 2)

    def scrub(self) -> None:
        run(self._binary, "scrub", self.path, "--wait")

    def take_snapshot(self, name: str) -> None:
        run(self._binary, "snapshot", "create", self.path, "--name", name)

    def compare_snapshots(self, old: str, new: str) -> None:
        run(self._binary, "snapshot", "diff", self.path, "--from", old, "--to", new)

    def delete_snapshot(self, name: str) -> None:
        """Returns once its space is free."""
        run(self._binary, "snapshot", "delete", self.path, "--name", name, "--wait")

    def start_deleting_snapshot(self, name: str) -> None:
        run(self._binary, "snapshot", "delete", self.path, "--name", name)

    def check(self) -> str:
        """Unmounts, and fails unless the pool is whole and consistent."""
        self.unmount()
        return run(self._binary, "check", *self._backends)

    def status(self) -> dict[str, Any]:
        accept = (0, EXIT_REDUCED_REDUNDANCY)
        return dict(json.loads(run(self._binary, "status", "--json", self.path, accept=accept)))

    def backend_read_bytes(self) -> int:
        return sum(backend["read_bytes"] for backend in self.status()["backends"])

    def backend_reads(self) -> int:
        """How many requests it has made of its backends for bytes, the catalog's too."""
        return sum(backend["io"]["reads"]["requests"] for backend in self.status()["backends"])

    def cache_lookups(self) -> int:
        cache = self.status()["cache"]
        return int(cache["hits"] + cache["misses"])

    def catalog_lock(self) -> LockTimes | None:
        """Earlier builds do not report these times."""
        times = self.status().get("catalog_lock")
        return LockTimes(times["waited_seconds"], times["exclusive_seconds"]) if times else None

    def catalog_bytes(self) -> int:
        """The space that one backend's copy of the tables takes. Logs and reserves are bounded."""
        return max(_allocated_bytes(backend.glob(CATALOG_PAGES)) for backend in self._backends)

    def all_catalog_bytes(self) -> int:
        return self._allocated_on_backends(CATALOG_PAGES)

    def column_bytes(self) -> int:
        """The space that data, parity and their checksums take on all backends."""
        return self._allocated_on_backends("segments/*/*")

    def backend_bytes(self) -> int:
        return self._allocated_on_backends("**/*")

    def _allocated_on_backends(self, pattern: str) -> int:
        return sum(_allocated_bytes(backend.glob(pattern)) for backend in self._backends)

    def _backend(self, index: int) -> Path:
        return self.home / f"backend{index}"

    def _backend_count(self, parity: int) -> int:
        return BACKENDS - 2 + parity

    def _expect_missing(self, count: int) -> None:
        states = [backend["state"] for backend in self.status()["backends"]]
        if states.count("missing") != count:
            raise BenchmarkError(f"{count} of the backends should be missing: they are {states}")

    def _note_memory(self) -> None:
        self.peak_memory_bytes = max(self.peak_memory_bytes, self._daemon.peak_memory_bytes)


def _allocated_bytes(paths: Iterable[Path]) -> int:
    return sum(path.stat().st_blocks * 512 for path in paths)
