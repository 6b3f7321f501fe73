"""One system on disks of its own, with a stopwatch that also notes what the disks did."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Generic, TypeVar

from mounts import Mount
from results import Results, figure
from spinning.disks import Disks
from workloads import MIB

SMOKE_DIVISOR = 16

System = TypeVar("System", bound=Mount, covariant=True)


@dataclass(frozen=True)
class Bench(Generic[System]):
    results: Results
    subject: str
    disks: Disks
    mount: System

    def scaled(self, amount: int) -> int:
        """The amount itself, except in a smoke run."""
        return max(1, amount // SMOKE_DIVISOR) if self.results.smoke else amount

    def rate(self, name: str, amount: int) -> AbstractContextManager[None]:
        """Records how much of the amount the block does in a second."""
        return self._measuring(name, lambda seconds: amount / seconds)

    def cold_rate(self, name: str, amount: int) -> AbstractContextManager[None]:
        self.mount.make_cold()
        return self.rate(name, amount)

    @contextmanager
    def job(self, name: str) -> Iterator[None]:
        """Records the seconds that the block takes, from a cold mount until all is on the disks."""
        self.mount.make_cold()
        with self._measuring(name, lambda seconds: seconds):
            yield
            os.sync()

    @contextmanager
    def _measuring(self, name: str, value: Callable[[float], float]) -> Iterator[None]:
        before, start = self.disks.activity(), time.monotonic()
        yield
        seconds = time.monotonic() - start
        disks = [now.since(then) for now, then in zip(self.disks.activity(), before, strict=True)]
        counts = {
            "read_mib": sum(disk.read_bytes for disk in disks) / MIB,
            "written_mib": sum(disk.written_bytes for disk in disks) / MIB,
            "seeks": sum(disk.seeks for disk in disks),
            "flushes": sum(disk.flushes for disk in disks),
            "busiest_percent": 100 * max(disk.transfer_s for disk in disks) / seconds,
        }
        self.results.add(self.subject, name, value(seconds))
        for count, amount in counts.items():
            self.results.add(self.subject, f"{name}.{count}", amount)
        details = " ".join(f"{count}={amount:.0f}" for count, amount in counts.items())
        line = f"  {self.subject:12} {name:32} {figure(value(seconds)):>7}  {details}"
        print(line, file=sys.stderr)
