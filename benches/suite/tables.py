"""Results as Markdown, aligned so that it also reads well in a terminal."""

import statistics
from collections.abc import Callable, Sequence

import compare
import encoding
import snapshots
from ratios import BEST_PEER, BTRFS, EMPTY_FUSE, RELEASED, Baseline, Row, paired
from results import Results, figure
from scale import Sizes, data_subject, files_subject
from spinning import rows as spinning
from workloads import GIB, MIB, TIB

SYSTEM_TITLES = {
    "twillfs": "twillfs",
    "uncompressed": "Uncompressed",
    "encrypted": "Encrypted",
    "gocryptfs": "gocryptfs",
    "btrfs-zstd": "btrfs with zstd",
    "released": "Earlier release",
    "btrfs": "btrfs",
    "zfs-fuse": "zfs-fuse",
    "gluster": "Gluster",
    "empty-fuse": "Empty FUSE",
    "plain": "Plain directory",
    "ext4": "One ext4 disk",
}
MODEL = "The disks are a model: 100 MB/s, and 3 to 8 ms for a seek"

Formatter = Callable[[float], str]
ScaleRow = tuple[str, str]  # A measure and its title.

TITLES = {row.name: row.title for row in compare.ROWS}
POOL_ROWS: list[ScaleRow] = [
    ("clean-mount-s", "Cold mount, seconds"),
    ("crash-mount-s", "Cold mount after SIGKILL, seconds"),
    ("memory-mib", "Peak memory of the daemon, MiB"),
    ("catalog-mib", "Catalog on each backend, MiB"),
]
FILES_ROWS: list[ScaleRow] = [
    ("small-files", TITLES["small-files"]),
    ("small-files-reads", "Reads from backends for each"),
    ("fill", "Files added to one directory/s"),
    ("fill-reads", "Reads from backends for each"),
    ("list", "Cold listing of that directory, entries/s"),
    ("open-and-read", "Cold random files opened and read/s"),
    ("open-reads", "Reads from backends for each"),
    ("first-open-reads", "The same for the first file after a mount"),
    *POOL_ROWS,
]
DATA_ROWS: list[ScaleRow] = [
    ("sequential-write", "Sequential write and fsync, MB/s"),
    ("disk-write", "The disk alone, writing 5/3 as much, MB/s"),
    ("sequential-read", TITLES["sequential-read"]),
    ("disk-read", "The disk alone, reading that back, MB/s"),
    ("random-read", TITLES["random-read"]),
    ("random-write", TITLES["random-write"]),
    ("synced-write", TITLES["synced-write"]),
    *POOL_ROWS,
]
JOB_ROWS: list[ScaleRow] = [
    ("sequential-read", TITLES["sequential-read"]),
    ("random-read", TITLES["random-read"]),
]
CACHE_ROWS: list[ScaleRow] = [("cached-percent", "Hot file served from the daemon's cache, %")]
SNAPSHOT_SIZE_ROWS: list[ScaleRow] = [
    ("fsync-ms", "An fsync after 100 changes, ms"),
    ("take-ms", "Taking a snapshot after them, ms"),
    ("diff-ms", "Comparing two that differ by them, ms"),
    ("delete-ms", "Deleting the older, ms"),
]
SNAPSHOT_NUMBER_ROWS: list[ScaleRow] = [(name, TITLES[name]) for name in snapshots.RATES]
SNAPSHOT_DELETION_ROWS: list[ScaleRow] = [("small-files", TITLES["small-files"])]


def markdown(results: Results) -> str:
    if results.command == "compare":
        baselines = [BEST_PEER, BTRFS, EMPTY_FUSE, RELEASED]
        tables = [_figures(results, compare.ROWS), _ratios(results, compare.ROWS, baselines)]
    elif results.command == "spinning":
        tables = [
            table
            for rows in spinning.TABLES
            for table in (_figures(results, rows), _ratios(results, rows, [BTRFS, RELEASED]))
        ]
    elif results.command == "encoding":
        tables = _encoding(results)
    elif results.command == "snapshots":
        tables = [table for system in snapshots.SYSTEMS for table in _snapshots(results, system)]
    else:
        tables = _scale(results)
    return "\n\n".join(part for part in [*tables, method(results)] if part)


def method(results: Results) -> str:
    hardware, rounds = results.hardware, results.rounds()
    backends = f", backends on one {hardware.filesystem} filesystem"
    if results.command == "spinning":
        backends = f". {MODEL}"
    sentences = [
        f"Medians of {rounds} rounds" if rounds > 1 else "One round",
        f"{hardware.processor}, {hardware.cores} cores, {hardware.memory_bytes / GIB:.0f} GiB, "
        f"Linux {hardware.kernel}{backends}",
        ", ".join(f"{name} {version}" for name, version in results.versions.items()),
    ]
    if results.one_core:
        sentences.append("The clients and every daemon ran on one core, and kernel threads on any")
    if results.command != "spinning":
        sentences.append("In brackets, processor seconds for a GB or for 10,000 operations")
    if results.command in ("compare", "spinning"):
        sentences.append(
            "A ratio above 1 means that twillfs is faster. Ratios are taken within each round, "
            "and given as the median, followed by the range if there are several rounds"
        )
    if results.command == "encoding":
        sentences += _encoding_method(results)
    if any("scaling-1" in measures for measures in results.samples.values()):
        sentences.append("A small-file operation is a creation, a write, a stat or a deletion")
    if any("cached_stat_median" in measures for measures in results.samples.values()):
        sentences.append(
            "The load is a walk of a cold tree, synced writes and the deletion of a cold tree. "
            "Cached calls to twillfs bypass the kernel's caches and reach the daemon"
        )
    if results.create_options:
        sentences.append(f"Pools made with `{' '.join(results.create_options)}`")
    if results.smoke:
        sentences.append("A smoke run at tiny sizes: the figures mean nothing")
    return ". ".join(filter(None, sentences)) + "."


def _encoding_method(results: Results) -> list[str]:
    sentences = [
        "The default pool, headed twillfs, compresses with zstd. So do the encrypted pool and the "
        "pool under gocryptfs",
        "Ratios are taken within each round, and given as the median, followed by the range if "
        "there are several rounds. Above 1, the first system is faster, or takes more space",
    ]
    if any({"tree_read", "text_write"} & measures.keys() for measures in results.samples.values()):
        sentences.append(f"The tree and the text are the sources of crates in Cargo.lock. {MODEL}")
    if count := max(results.median(system, "tree_files") or 0 for system in encoding.SYSTEMS):
        sentences.append(
            f"The tree has {count:,.0f} files. Data as allocated is 3/5 of the column files, "
            "which include checksums and padding. The parity of btrfs is taken as 2/3 of its data"
        )
    return sentences


def _figures(results: Results, rows: Sequence[Row], heading: str = "Workload") -> str:
    systems = [system for system in SYSTEM_TITLES if system in results.samples]
    lines = []
    for row in rows:
        figures = [results.with_cpu(system, row.name) for system in systems]
        seeks = results.median("twillfs", f"{row.name}.seeks")
        if any(figures):
            lines.append([row.title, *figures, "" if seeks is None else f"{seeks:,.0f}"])
    titles = [SYSTEM_TITLES[system] for system in systems]
    return _table([heading, *titles, "Seeks by twillfs"], lines)


def _ratios(results: Results, rows: Sequence[Row], baselines: Sequence[Baseline]) -> str:
    lines = []
    for row in rows:
        cells = [_median_and_range(row.ratios(results, baseline)) for baseline in baselines]
        related = _median_and_range(row.ratios(results, row.related))
        cells.append(f"{row.related.title}: {related}" if row.related and related else "")
        if any(cells):
            lines.append([row.title, *cells])
    titles = [f"To {baseline.title}" for baseline in baselines]
    return _table(["Ratio of twillfs's speed", *titles, "To itself"], lines)


def _encoding(results: Results) -> list[str]:
    def both(rows: Sequence[Row], heading: str, kind: str, show: Formatter) -> list[str]:
        baselines, lines = encoding.BASELINES, []
        for row in rows:
            cells = [_median_and_range(row.ratios(results, it), show) for it in baselines]
            if any(cells):
                lines.append([row.title, *cells])
        header = [f"Ratio of {kind}", *(baseline.title for baseline in baselines)]
        return [_figures(results, rows, heading), _table(header, lines)]

    # Differences in space of a tenth of a percent matter.
    precise = "{:.4f}".format
    return [
        *both(encoding.RATE_ROWS, "Workload", "speed", figure),
        *both(encoding.SPACE_ROWS, "Space, MiB", "space", precise),
        *both(encoding.SPINNING_ROWS, "Workload", "speed", figure),
        *both(encoding.COMPRESSIBLE_SPACE_ROWS, "Space, MiB", "space", precise),
    ]


def _median_and_range(ratios: list[float], show: Formatter = figure) -> str:
    if len(ratios) > 1:
        return f"{show(statistics.median(ratios))} ({_range(ratios, show)})"
    return show(ratios[0]) if ratios else ""


def _range(ratios: list[float], show: Formatter = figure) -> str:
    return f"{show(min(ratios))} to {show(max(ratios))}" if len(ratios) > 1 else ""


def _scale(results: Results) -> list[str]:
    sizes = Sizes.of(results)
    return [
        _pairs(results, [files_subject(count) for count in sizes.file_counts], FILES_ROWS),
        _pairs(results, [data_subject(size) for size in sizes.data_bytes], DATA_ROWS),
        _pairs(results, ["idle", "scrubbing"], JOB_ROWS),
        _pairs(results, ["before the scan", "after the scan"], CACHE_ROWS),
        _catalog_growth(results, sizes),
    ]


def _snapshots(results: Results, system: str) -> list[str]:
    sizes = snapshots.Sizes.of(results)
    pairs = [
        ([f"{count:,} files" for count in sizes.file_counts], SNAPSHOT_SIZE_ROWS),
        ([f"{kept:,} snapshots" for kept in (0, sizes.kept_snapshots)], SNAPSHOT_NUMBER_ROWS),
        (["idle", "deleting"], SNAPSHOT_DELETION_ROWS),
    ]
    tables = [_pairs(results, [f"{system}, {it}" for it in both], rows) for both, rows in pairs]
    seconds, memory = (
        results.median(f"{system}, deleting", it) for it in ("seconds", "memory-mib")
    )
    peak = f", and the daemon never had more than {figure(memory)} MiB" if memory else ""
    return [*tables, f"That deletion took {figure(seconds)} seconds{peak}." if seconds else ""]


def _pairs(results: Results, subjects: list[str], rows: list[ScaleRow]) -> str:
    lines = []
    for measure, title in rows:
        first, second = (results.median(subject, measure) for subject in subjects)
        if first is not None and second is not None:
            ratio = figure(second / first if first else None)
            turns = paired(*(results.values(subject, measure) for subject in reversed(subjects)))
            figures = [results.with_cpu(subject, measure) for subject in subjects]
            lines.append([title, *figures, ratio, _range(turns)])
    titles = [subject[0].upper() + subject[1:] for subject in subjects]
    return _table(["Measure", *titles, "Ratio", "Range of ratios"], lines)


def _catalog_growth(results: Results, sizes: Sizes) -> str:
    """The slope between the two sizes, which leaves out what an empty catalog takes."""

    def mib_per_unit(amounts: tuple[int, int], subject: Callable[[int], str]) -> float | None:
        small, large = (results.median(subject(amount), "catalog-mib") for amount in amounts)
        if small is None or large is None:
            return None
        return (large - small) / (amounts[1] - amounts[0])

    lines = []
    if (per_file := mib_per_unit(sizes.file_counts, files_subject)) is not None:
        lines.append(["Bytes a file", figure(per_file * MIB)])
    if (per_byte := mib_per_unit(sizes.data_bytes, data_subject)) is not None:
        lines.append(["MiB a TiB of large files", figure(per_byte * TIB)])
    return _table(["Catalog on each backend", "Growth"], lines)


def _table(header: list[str], lines: list[list[str]]) -> str:
    """The first column is words, and the others are set to the right. Empty ones are left out."""
    if not lines:
        return ""
    columns = [column for column in zip(header, *lines, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]

    def render(cells: Sequence[str]) -> str:
        padded = [cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])]
        return f"| {' | '.join(padded)} |"

    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    titles, *body = zip(*columns, strict=True)
    return "\n".join(map(render, [titles, rule, *body]))
