"""The rows of the three tables."""

from ratios import Baseline, Row
from spinning.jobs import ELEMENT_SIZES


def _seconds(name: str, title: str) -> Row:
    return Row(name, f"{title}, seconds", is_duration=True)


def _milliseconds(name: str, title: str) -> Row:
    return Row(name, f"{title}, ms", is_duration=True)


def _cached(name: str, call: str) -> tuple[Row, ...]:
    return (
        _milliseconds(f"cached_{name}_median", f"Cached {call} under load, median"),
        _milliseconds(f"cached_{name}_p999", f"Cached {call} under load, 99.9th percentile"),
        _milliseconds(f"cached_{name}_maximum", f"Cached {call} under load, maximum"),
    )


def _busiest(job: str) -> Row:
    title = "Its busiest disk transfers, % of the time"
    return Row(f"{job}.busiest_percent", title, has_ratios=False)


def _released(name: str, what: str) -> tuple[Row, Row]:
    return (
        Row(name, f"Cold read of the release's {what}, MiB/s"),
        Row(
            f"{name}_defragmented",
            f"The release's {what}, defragmented, MiB/s",
            Baseline("as written", measure=name),
        ),
    )


def _elements(size: str) -> tuple[Row, ...]:
    code56 = f"degraded_read_code56_{size}"
    return (
        _seconds(f"rebuild_{size}", f"Rebuild of 384 MiB, {size} elements"),
        Row(f"rebuild_{size}.read_mib", "MiB read for that", has_ratios=False),
        Row(code56, f"One backend gone, {size} elements, code56, MiB/s"),
        Row(
            f"degraded_read_short_{size}",
            f"One backend gone, {size} elements, short, MiB/s",
            Baseline("code56", measure=code56),
        ),
    )


EVERYDAY_ROWS = (
    Row("stream_write", "512 MiB written and synced, MiB/s"),
    Row("stream_read", "Cold read of 512 MiB, MiB/s"),
    Row("four_writers", "Four files written at once, MiB/s"),
    Row("read_one_of_four", "Cold read of one of those four, MiB/s"),
    Row("four_readers", "Cold reads of four files at once, MiB/s"),
    Row("download_write", "Download in random pieces, MiB/s"),
    Row("download_read", "Cold read of that download, MiB/s"),
    Row("aged_image_read", "Cold read of an image after 3,000 overwrites, MiB/s"),
    Row("tree_copy", "Tree of headers copied in, files/s"),
    Row("tree_list", "Cold listing of that tree, files/s"),
    Row("tree_read", "Cold read of that tree, files/s"),
    Row("tree_delete", "Cold deletion of that tree, files/s"),
    Row("commits", "4 KiB writes with fsync/s"),
    Row("commits_beside_copy", "4 KiB writes with fsync/s, beside a large copy"),
)
FURTHER_ROWS = (
    Row("large_write", "1.5 GiB written and synced, MiB/s"),
    Row("large_read", "Cold read of 1.5 GiB, MiB/s"),
    Row("trickle_write", "Download synced every 8 MiB, MiB/s"),
    Row("trickle_read", "Cold read of that synced download, MiB/s"),
    _seconds("trickle_defragment", "Defragmenting it"),
    Row(
        "trickle_read_defragmented",
        "The synced download, defragmented, MiB/s",
        Baseline("a fresh file", measure="trickle_read_fresh"),
    ),
    Row("trickle_read_fresh", "Cold read of a fresh file of that size, MiB/s"),
    Row("recorders_write", "Twelve recorders at 8 MiB/s each, MiB/s"),
    Row("recorders_read", "Cold read of one recording, MiB/s"),
    *_released("released_one_of_four", "one file of four"),
    *_released("released_download", "download"),
    _seconds("released_defragment", "Defragmenting the release's pool"),
    Row("promotion", "RAID-5 to RAID-6, 768 MiB, 4 to 5 disks, seconds", is_duration=True),
    _busiest("promotion"),
    _seconds("scrub", "Scrub of 768 MiB"),
    _busiest("scrub"),
    Row("healthy_read", "Cold read of 768 MiB, MiB/s"),
    Row(
        "degraded_read",
        "Cold read with two backends gone, MiB/s",
        Baseline("none gone", measure="healthy_read"),
    ),
    _seconds("rebuild", "Rebuild of one backend, 768 MiB"),
    _busiest("rebuild"),
    Row(
        "import",
        "Import of 1.5 GiB in place, moved and verified, seconds",
        Baseline("rsync and its check", measure="rsync_and_check"),
        is_duration=True,
    ),
    _seconds("rsync", "The same files copied by rsync -aHAX"),
    _seconds("rsync_check", "That copy checked by rsync -c"),
    Row(
        "read_imported",
        "Cold read of an imported file, MiB/s",
        Baseline("one that rsync wrote", measure="read_rsynced"),
    ),
    Row("read_rsynced", "Cold read of one that rsync wrote, MiB/s"),
    *(row for size in ELEMENT_SIZES for row in _elements(size)),
)
LATENCY_ROWS = (
    *_cached("stat", "stat"),
    *_cached("read", "4 KiB read"),
    Row("spin_up_lookup", "Cold lookup that waits for an 8 s spin-up, ms", has_ratios=False),
    _milliseconds("spin_up_stat", "Longest cached stat during spin-up"),
    _milliseconds("spin_up_read", "Longest cached 4 KiB read during spin-up"),
    _milliseconds("spin_up_mkdir", "Longest mkdir during spin-up"),
    _milliseconds("spin_up_create", "Longest file creation during spin-up"),
)
TABLES = (EVERYDAY_ROWS, FURTHER_ROWS, LATENCY_ROWS)
