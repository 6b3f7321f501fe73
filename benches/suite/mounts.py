"""A filesystem under test, in a scratch directory that is removed afterwards."""

import os
import re
import secrets
import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from processes import INTERRUPTS, Cleanup, Daemon, Word, run

BACKENDS = 5
# These systems are twillfs: the build under test, and the one given with --released-binary.
BUILDS = ("twillfs", "released")


@dataclass(frozen=True)
class Setup:
    """Where to measure, and with which of our programs."""

    scratch: Path
    binary: Path
    empty_fuse: Path
    create_options: list[str]
    model: Path
    released_binary: Path | None
    mount_options: tuple[str, ...] = ()  # For `twillfs mount`.

    def for_system(self, system: str) -> "Setup":
        """The system `released` is twillfs with the earlier binary."""
        if system == "released" and self.released_binary:
            return replace(self, binary=self.released_binary)
        return self


class Mount:
    """By itself, a plain directory on the scratch disk. Subclasses mount something on it."""

    def __init__(self, cleanup: Cleanup, setup: Setup) -> None:
        self.cleanup = cleanup
        with INTERRUPTS.held():
            self.home = Path(tempfile.mkdtemp(prefix="twillfs-bench-", dir=setup.scratch))
            cleanup.callback(shutil.rmtree, self.home)
        self.path = self.home / "mount"
        self.path.mkdir()
        cleanup.callback(self.detach)

    def make_cold(self) -> None:
        drop_kernel_caches()

    def is_mounted(self) -> bool:
        # Not `ismount`, which overlooks a FUSE mount whose daemon has died.
        lines = Path("/proc/self/mounts").read_bytes().splitlines()
        return bytes(self.path) in (_unescape(line.split(b" ")[1]) for line in lines)

    def detach(self) -> None:
        if self.is_mounted():
            run("umount", "--lazy", "--no-canonicalize", self.path)

    def attach(self, image: Path, *options: str) -> str:
        """Puts a loop device on a file, and returns its path."""
        with INTERRUPTS.held():
            device = run("losetup", "--find", "--show", *options, image).strip()
            self.cleanup.callback(run, "losetup", "--detach", device)
        return device

    def make_key_file(self) -> Path:
        """A random passphrase, which is removed with the scratch directory."""
        path = self.home / "key"
        path.touch(mode=0o600)
        path.write_text(secrets.token_hex(16))
        return path

    def start(self, *command: Word) -> Daemon:
        return Daemon(self.cleanup, self.home / "log", *command)

    def serve(self, *command: Word) -> Daemon:
        """Starts a daemon that mounts `path`, and returns once the mount answers."""
        daemon = self.start(*command)
        daemon.wait_until(self.is_mounted)
        self.path.stat()
        return daemon


def drop_kernel_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def _unescape(field: bytes) -> bytes:
    return re.sub(rb"\\([0-7]{3})", lambda octal: bytes([int(octal[1], 8)]), field)
