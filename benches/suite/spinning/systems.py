"""The filesystems on modelled disks. Cold means that everything on the disks is mounted anew."""

import os
from pathlib import Path

from mounts import Setup
from peers import Btrfs
from processes import Cleanup, run
from spinning.disks import Disks, Ext4
from twillfs import Twillfs


class SpinningTwillfs(Twillfs):
    """Each backend is the root of an ext4 that has a disk to itself."""

    def __init__(self, cleanup: Cleanup, setup: Setup, disks: Disks, parity: int = 2) -> None:
        self._hosts = [Ext4(cleanup, setup, device) for device in disks.devices]
        super().__init__(cleanup, setup, parity)

    def make_cold(self) -> None:
        self.unmount()
        os.sync()
        for host in self._hosts:
            if host.is_mounted():
                host.make_cold()
        self.mount()

    def evict_catalog(self) -> None:
        """Drops what the kernel has cached of the catalog's files. The daemon keeps its cache."""
        for backend in self._backends:
            for path in backend.glob("catalog/pages"):
                with path.open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def switch_to(self, binary: Path) -> None:
        self.unmount()
        self._binary = binary
        self.mount()

    def take_backends_from(self, directory: Path) -> None:
        """Becomes a copy of the pool whose backends are in that directory."""
        self.unmount()
        for host, backend in zip(self._hosts, sorted(directory.iterdir()), strict=True):
            host.empty()
            run("cp", "--archive", "--no-target-directory", backend, host.path)
            host.make_cold()
        self.mount()

    def defragment(self) -> None:
        run(self._binary, "defragment", self.path, "--wait")

    def unplug(self, *indices: int) -> None:
        self.unmount()
        for index in indices:
            self._hosts[index].unmount()
            self._backends.remove(self._backend(index))
        self.mount()
        self._expect_missing(len(indices))

    def plug_all_in(self) -> None:
        """Returns once those that were gone have caught up."""
        self.unmount()
        for host in self._hosts:
            if not host.is_mounted():
                host.mount()
        self._backends = [host.path for host in self._hosts]
        self.mount()
        run(self._binary, "wait", self.path)
        self._expect_missing(0)

    def empty(self, index: int) -> None:
        """Loses a backend of a healthy pool, and leaves its disk ready for `rebuild`."""
        self.unmount()
        self._hosts[index].empty()
        self._backends.remove(self._backend(index))
        self.mount()
        self._expect_missing(1)

    def rebuild(self, index: int) -> None:
        backend = self._backend(index)
        run(self._binary, "replace", self.path, "--backend", backend, "--with", backend, "--wait")
        self._backends.insert(index, backend)

    def _backend(self, index: int) -> Path:
        return self._hosts[index].path


class TwillfsInPlace(SpinningTwillfs):
    """One parity on all five disks, each of which also has a directory of files to move in."""

    def __init__(self, cleanup: Cleanup, setup: Setup, disks: Disks) -> None:
        super().__init__(cleanup, setup, disks, parity=1)
        self.sources = [host.path / "old" for host in self._hosts]

    def move_in(self) -> None:
        run(self._binary, "import", *self.sources, "--to", self.path, "--move")
        run(self._binary, "wait", self.path)

    def _backend(self, index: int) -> Path:
        return self._hosts[index].path / "pool"

    def _backend_count(self, parity: int) -> int:
        return len(self._hosts)


class SpinningBtrfs(Btrfs):
    """Told that its disks spin, which it cannot see through a loop device."""

    MKFS_OPTIONS = ("--nodiscard",)
    MOUNT_OPTIONS: tuple[str, ...] = ("noatime", "nossd", "nodiscard")

    def __init__(self, cleanup: Cleanup, setup: Setup, disks: Disks, parity: int = 2) -> None:
        self._disks = disks
        super().__init__(cleanup, setup, parity)

    def make_cold(self) -> None:
        run("umount", self.path)
        os.sync()
        self.mount()

    def _make_devices(self) -> list[str]:
        return self._disks.devices


class CompressingBtrfs(SpinningBtrfs):
    """zstd at the level that btrfs chooses by default, which is 3."""

    MOUNT_OPTIONS = (*SpinningBtrfs.MOUNT_OPTIONS, "compress=zstd")


class OneDisk(Ext4):
    """ext4 as a system of its own."""

    def __init__(self, cleanup: Cleanup, setup: Setup, disks: Disks) -> None:
        super().__init__(cleanup, setup, disks.devices[0])

    def make_cold(self) -> None:
        self.unmount()
        os.sync()
        self.mount()
