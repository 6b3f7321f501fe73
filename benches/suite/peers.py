"""The filesystems that twillfs is compared with: five backends and two parities, on one disk."""

import os
import re
import socket
import time
from pathlib import Path

from mounts import BACKENDS, Mount, Setup
from processes import BenchmarkError, Cleanup, run
from twillfs import Twillfs

IMAGE_BYTES = 4 << 30
# Whatever a daemon started this way listens on, no network reaches it.
OFFLINE = ("unshare", "--net")
ZFS_FUSE_SOCKET = "/var/run/zfs/zfs_socket"


class Btrfs(Mount):
    """RAID-6 in the kernel, on loop devices. With one parity, RAID-5 on all but the last."""

    MKFS_OPTIONS: tuple[str, ...] = ()
    MOUNT_OPTIONS: tuple[str, ...] = ()

    def __init__(self, cleanup: Cleanup, setup: Setup, parity: int = 2) -> None:
        super().__init__(cleanup, setup)
        self._devices = self._make_devices()
        if parity == 2:
            self._members, data, metadata = self._devices, "raid6", "raid1c3"
        else:
            self._members, data, metadata = self._devices[:-1], "raid5", "raid1"
        profiles = ["--data", data, "--metadata", metadata]
        run("mkfs.btrfs", "--quiet", *self.MKFS_OPTIONS, *profiles, *self._members)
        cleanup.callback(self.detach)
        self.mount()

    def mount(self) -> None:
        options = [*self.MOUNT_OPTIONS, *(f"device={path}" for path in self._members)]
        run("mount", "-o", ",".join(options), self._members[0], self.path)

    def promote(self) -> None:
        run("btrfs", "device", "add", self._devices[-1], self.path)
        self._members = self._devices
        # Without --force, the time would include a ten-second warning about RAID-6.
        profiles = ["-dconvert=raid6", "-mconvert=raid1c3"]
        run("btrfs", "balance", "start", "--force", *profiles, self.path)

    def has_two_parities(self) -> bool:
        profiles = run("btrfs", "filesystem", "df", self.path)
        return "RAID6" in profiles and "RAID5" not in profiles

    def used_bytes(self, kind: str) -> int:
        """What one copy of the `Data` or of the `Metadata` takes, without parity."""
        profiles = run("btrfs", "filesystem", "df", "--raw", self.path)
        return sum(map(int, re.findall(rf"^{kind},.* used=(\d+)", profiles, re.MULTILINE)))

    def take_snapshot(self, name: str) -> None:
        run("btrfs", "subvolume", "snapshot", "-r", self.path, self.path / name)

    def compare_snapshots(self, old: str, new: str) -> None:
        run("btrfs", "send", "--no-data", "-f", os.devnull, "-p", self.path / old, self.path / new)

    def delete_snapshot(self, name: str) -> None:
        """Returns once its space is free. A sync wakes the cleaner, which sleeps for 30 seconds."""
        run("btrfs", "subvolume", "delete", "--commit-after", self.path / name)
        while run("btrfs", "subvolume", "list", "-d", self.path).strip():
            run("btrfs", "filesystem", "sync", self.path)
            time.sleep(0.02)

    def _make_devices(self) -> list[str]:
        return [self.attach(image) for image in _make_images(self.home)]


class ZfsFuse(Mount):
    """RAID-Z2 over FUSE, on image files, with as much cache as twillfs has."""

    def __init__(self, cleanup: Cleanup, setup: Setup) -> None:
        super().__init__(cleanup, setup)
        if _zfs_fuse_is_listening():
            raise BenchmarkError(
                "another zfs-fuse is running, and there can be only one: "
                "stop it with `systemctl stop zfs-fuse`, or leave it out of --systems"
            )
        caching = ["--max-arc-size=256", "--fuse-attr-timeout=1", "--fuse-entry-timeout=1"]
        daemon = self.start(*OFFLINE, "zfs-fuse", "--no-daemon", "--no-kstat-mount", *caching)
        daemon.wait_until(_zfs_fuse_is_listening)
        layout = ["raidz2", *map(str, _make_images(self.home))]
        run("zpool", "create", "-o", "cachefile=none", "-m", self.path, self.home.name, *layout)
        daemon.wait_until(self.is_mounted)


class Gluster(Mount):
    """Disperse 3+2 over directories, in one process with no network: its best case."""

    def __init__(self, cleanup: Cleanup, setup: Setup) -> None:
        super().__init__(cleanup, setup)
        volumes = []
        for index in range(BACKENDS):
            brick = self.home / f"brick{index}"
            brick.mkdir()
            volumes += [
                _volume(f"posix{index}", "storage/posix", f"option directory {brick}"),
                _volume(f"locks{index}", "features/locks", f"subvolumes posix{index}"),
            ]
        bricks = " ".join(f"locks{index}" for index in range(BACKENDS))
        volumes += [
            _volume("disperse", "cluster/disperse", "option redundancy 2", f"subvolumes {bricks}"),
            _volume("behind", "performance/write-behind", "subvolumes disperse"),
            _volume("cache", "performance/md-cache", "subvolumes behind"),
        ]
        graph = self.home / "volumes"
        graph.write_text("".join(volumes))
        files = [f"--volfile={graph}", f"--log-file={self.home / 'log'}"]
        self.serve(*OFFLINE, "glusterfs", "--no-daemon", *files, self.path)


class Gocryptfs(Mount):
    """Encryption as a second FUSE filesystem, with default options, on an unencrypted pool."""

    def __init__(self, cleanup: Cleanup, setup: Setup) -> None:
        self._pool = Twillfs(cleanup, setup)
        super().__init__(cleanup, setup)
        self._ciphertext = self._pool.path / "ciphertext"
        self._ciphertext.mkdir()
        self._command = ["gocryptfs", "-quiet", f"-passfile={self.make_key_file()}"]
        run(*self._command, "-init", self._ciphertext)
        self._mount()

    def make_cold(self) -> None:
        run("umount", self.path)
        self._daemon.join()
        self._pool.make_cold()
        self._mount()

    def _mount(self) -> None:
        self._daemon = self.serve(*self._command, "-fg", self._ciphertext, self.path)


class EmptyFuse(Mount):
    """Stores nothing: the limit that FUSE round trips set."""

    def __init__(self, cleanup: Cleanup, setup: Setup) -> None:
        super().__init__(cleanup, setup)
        self.serve(setup.empty_fuse, self.path)


def _make_images(directory: Path) -> list[Path]:
    images = [directory / f"image{index}" for index in range(BACKENDS)]
    for image in images:
        image.touch()
        os.truncate(image, IMAGE_BYTES)
    return images


def _volume(name: str, kind: str, *lines: str) -> str:
    return "\n  ".join([f"volume {name}", f"type {kind}", *lines]) + "\nend-volume\n"


def _zfs_fuse_is_listening() -> bool:
    # Its socket is a file, which `zpool` reaches from any network namespace.
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(ZFS_FUSE_SOCKET) == 0
