"""The rows of a comparison, and how twillfs's figure in each relates to other figures."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from results import Results

PEERS = ("btrfs", "zfs-fuse", "gluster")


@dataclass(frozen=True)
class Baseline:
    """What twillfs is compared with: the fastest of `systems` among those that were measured."""

    title: str
    systems: tuple[str, ...] = ("twillfs",)
    measure: str | None = None  # If not that of the row.
    subject: str = "twillfs"  # The system whose figures are compared with these.


BEST_PEER = Baseline("the best redundant peer", PEERS)
BTRFS = Baseline("btrfs", ("btrfs",))
EMPTY_FUSE = Baseline("empty FUSE", ("empty-fuse",))
RELEASED = Baseline("the earlier release", ("released",))


@dataclass(frozen=True)
class Row:
    """A measure. `related` is another measure of twillfs that it is compared with."""

    name: str
    title: str
    related: Baseline | None = None
    is_duration: bool = False
    has_ratios: bool = True  # False if the measure is neither a rate nor a duration.

    def ratios(self, results: Results, baseline: Baseline | None) -> list[float]:
        """For each round, how many times as fast the baseline's subject was as the baseline."""
        if baseline is None or not self.has_ratios:
            return []
        series = (results.values(it, baseline.measure or self.name) for it in baseline.systems)
        measured = [values for values in series if values]
        if not measured:
            return []
        ours = results.values(baseline.subject, self.name)
        if self.is_duration:
            return paired(min(measured, key=statistics.median), ours)
        return paired(ours, max(measured, key=statistics.median))


def paired(dividends: Sequence[float], divisors: Sequence[float]) -> list[float]:
    """Divides round by round. An interrupted run may have left one series longer."""
    pairs = zip(dividends, divisors, strict=False)
    return [dividend / divisor for dividend, divisor in pairs if divisor]
