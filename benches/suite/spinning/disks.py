"""The modelled disks as block devices, and ext4 on one of them. The model is in ../spindles."""

import json
import shutil
from contextlib import AbstractContextManager
from dataclasses import dataclass

from mounts import Mount, Setup
from processes import Cleanup, run


@dataclass(frozen=True)
class Activity:
    """What one disk has done."""

    read_bytes: int
    written_bytes: int
    seeks: int
    flushes: int
    transfer_s: float  # What those bytes take at the disk's full rate.

    def since(self, earlier: "Activity") -> "Activity":
        return Activity(
            self.read_bytes - earlier.read_bytes,
            self.written_bytes - earlier.written_bytes,
            self.seeks - earlier.seeks,
            self.flushes - earlier.flushes,
            self.transfer_s - earlier.transfer_s,
        )


class Disks(Mount):
    """New disks, full of zeros. Direct I/O keeps the kernel from caching what the model holds."""

    def __init__(self, cleanup: Cleanup, setup: Setup, count: int) -> None:
        super().__init__(cleanup, setup)
        self._model = self.serve(setup.model, self.path, str(count))
        options = ["--direct-io=on", "--sector-size=4096"]
        self.devices = [self.attach(self.path / str(index), *options) for index in range(count)]

    def activity(self) -> list[Activity]:
        disks = json.loads((self.path / "counters").read_text())
        # The model's name for seeks is "jumps".
        return [Activity(seeks=disk.pop("jumps"), **disk) for disk in disks]

    def stalled(self) -> AbstractContextManager[None]:
        """No disk answers during the block, as if all were spinning up. Nor does `activity`."""
        return self._model.paused()


class Ext4(Mount):
    """One disk with no redundancy: a backend, or the best that SnapRAID with mergerfs can do."""

    def __init__(self, cleanup: Cleanup, setup: Setup, device: str) -> None:
        super().__init__(cleanup, setup)
        self._device = device
        # Otherwise the kernel would zero the inode tables during the measurements.
        run("mkfs.ext4", "-q", "-E", "nodiscard,assume_storage_prezeroed=1", device)
        self.mount()

    def mount(self) -> None:
        run("mount", "-o", "noatime", self._device, self.path)

    def unmount(self) -> None:
        run("umount", self.path)

    def make_cold(self) -> None:
        self.unmount()
        self.mount()

    def empty(self) -> None:
        for entry in self.path.iterdir():
            if not entry.is_dir():
                entry.unlink()
            elif entry.name != "lost+found":
                shutil.rmtree(entry)
