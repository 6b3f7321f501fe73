"""What a run measured, and on what, as saved in JSON."""

import json
import os
import platform
import re
import statistics
import sys
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from processes import INTERRUPTS, BenchmarkError, run


@dataclass(frozen=True)
class Hardware:
    processor: str
    cores: int
    memory_bytes: int
    kernel: str
    filesystem: str

    @staticmethod
    def probe(scratch: Path) -> "Hardware":
        model = re.search(r"^model name\s*: (.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
        return Hardware(
            processor=model[1] if model else platform.machine(),
            cores=len(os.sched_getaffinity(0)),
            memory_bytes=os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
            kernel=platform.release().split("-")[0],
            filesystem=run("findmnt", "-n", "-o", "FSTYPE", "--target", scratch).split()[-1],
        )


@dataclass(frozen=True)
class Pace:
    """A rate, and the whole machine's processor seconds for a GB or for 10,000 operations."""

    rate: float
    cpu_s: float


@dataclass
class Results:
    command: str
    smoke: bool
    create_options: list[str]
    hardware: Hardware
    versions: dict[str, str]
    date: str = field(default_factory=lambda: datetime.now(UTC).date().isoformat())
    one_core: bool = False
    # By subject (a system, or a size of pool), then by measure: one value a round.
    samples: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    def add(self, subject: str, measure: str, value: float) -> None:
        self.samples.setdefault(subject, {}).setdefault(measure, []).append(value)

    def record(self, subject: str, measure: str, value: float | Pace) -> None:
        """Adds a value, and shows it as progress."""
        if isinstance(value, Pace):
            self.add(subject, f"{measure}.cpu", value.cpu_s)
            value = value.rate
        self.add(subject, measure, value)
        print(f"  {subject:16} {measure:24} {figure(value):>12}", file=sys.stderr)

    def values(self, subject: str, measure: str) -> list[float]:
        return self.samples.get(subject, {}).get(measure, [])

    def median(self, subject: str, measure: str) -> float | None:
        values = self.values(subject, measure)
        return statistics.median(values) if values else None

    def with_cpu(self, subject: str, measure: str) -> str:
        """The median for reading, with its processor seconds in brackets if it has any."""
        cpu_s = self.median(subject, f"{measure}.cpu")
        return figure(self.median(subject, measure)) + (f" ({figure(cpu_s)})" if cpu_s else "")

    def rounds(self) -> int:
        """How many were completed."""
        series = (values for measures in self.samples.values() for values in measures.values())
        return min(map(len, series), default=0)

    def save(self, path: Path) -> None:
        with INTERRUPTS.held():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(asdict(self), indent=2) + "\n")

    @staticmethod
    def load(path: Path) -> "Results":
        try:
            fields = json.loads(path.read_text())
            return Results(**fields | {"hardware": Hardware(**fields["hardware"])})
        except (KeyError, TypeError, ValueError) as error:
            raise BenchmarkError(f"{path} was not saved by a benchmark: {error}") from error


def figure(value: float | None) -> str:
    """A value for reading: whole from 100 up, with about three digits below."""
    if value is None:
        return ""
    decimals = 0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2
    if 0 < abs(value) < 0.1:
        decimals = 3
    return f"{value:,.{decimals}f}"
