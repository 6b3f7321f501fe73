"""A comparison as an SVG: a panel of bars for each workload, each on its own scale from zero."""

import statistics
from dataclasses import dataclass
from html import escape

import compare
from ratios import BEST_PEER, BTRFS, PEERS, RELEASED, Baseline, Row
from results import Results, figure
from spinning import rows as spinning
from tables import MODEL, SYSTEM_TITLES

COMMANDS = ("compare", "spinning")
COLUMNS = 2
MARGIN = 24
HEADING_HEIGHT = 76
PANEL_WIDTH, PANEL_GAP = 430, 20
LABEL_WIDTH, LONGEST_BAR = 92, 250
BARS_TOP, BAR_PITCH, BAR_HEIGHT = 38, 22, 16

INK, FAINT_INK = "#1f2328", "#59636e"
OUR_FILL, PEER_FILL, REFERENCE_FILL = "#0b62c4", "#9aa4af", "#d5dae0"
# Empty FUSE and the plain directory are left out, because their bars would dwarf the others.
FILLS = {
    "twillfs": OUR_FILL,
    "released": REFERENCE_FILL,
    **dict.fromkeys(PEERS, PEER_FILL),
    "ext4": REFERENCE_FILL,
}


@dataclass(frozen=True)
class Bar:
    label: str
    value: float
    fill: str


def svg(results: Results) -> str:
    if results.command == "spinning":
        rows, peer = [row for table in spinning.TABLES for row in table], BTRFS
        heading, caption = "twillfs beside btrfs on spinning disks", f"{MODEL}."
        setting = "Five disks and two parities each."
    else:
        rows, peer = list(compare.ROWS), BEST_PEER
        heading, caption = "twillfs beside other redundant filesystems", ""
        setting = "Five backends and two parities each, on one disk. Pale bars are for reference."
    if results.smoke:
        setting = "A smoke run at tiny sizes: the figures mean nothing."
    # A single bar says nothing, unless only one system was measured.
    fewest_bars = 2 if len(FILLS.keys() & results.samples) > 1 else 1
    bars = {row: _bars(results, row) for row in rows if row.has_ratios}
    drawn = {row: bars[row] for row in bars if len(bars[row]) >= fewest_bars}
    panels = [_panel(row, drawn[row], _note(results, row, peer)) for row in drawn]
    panel_height = BARS_TOP + BAR_PITCH * max(map(len, drawn.values()), default=0) + PANEL_GAP
    return _page(heading, f"{caption} {setting}".strip(), panels, panel_height)


def _page(heading: str, caption: str, panels: list[list[str]], panel_height: int) -> str:
    width = 2 * MARGIN + COLUMNS * PANEL_WIDTH
    height = HEADING_HEIGHT + -(-len(panels) // COLUMNS) * panel_height
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="Helvetica, Arial, sans-serif" '
        f'font-size="13" role="img">',
        f"<title>{heading}</title>",
        # Pages with a dark theme would otherwise swallow the text.
        f'<rect width="{width}" height="{height}" fill="white"/>',
        _text(MARGIN, 32, heading, style='font-size="18" font-weight="bold"'),
        _text(MARGIN, 52, caption, FAINT_INK),
    ]
    for index, panel in enumerate(panels):
        down, across = divmod(index, COLUMNS)
        x, y = MARGIN + across * PANEL_WIDTH, HEADING_HEIGHT + down * panel_height
        lines += [f'<g transform="translate({x} {y})">', *panel, "</g>"]
    return "\n".join([*lines, "</svg>\n"])


def _bars(results: Results, row: Row) -> list[Bar]:
    bars = [
        Bar(SYSTEM_TITLES[system], value, fill)
        for system, fill in FILLS.items()
        if (value := results.median(system, row.name))
    ]
    related = row.related
    if bars and related and (value := results.median("twillfs", related.measure or row.name)):
        bars.append(Bar(related.title, value, REFERENCE_FILL))
    return bars


def _note(results: Results, row: Row, peer: Baseline) -> str:
    """Says which way is better, and gives the first ratio that was measured."""
    direction = "Shorter is better." if row.is_duration else "Longer is better."
    for baseline in (peer, row.related, RELEASED):
        if baseline and (ratios := row.ratios(results, baseline)):
            title = f"the speed of {baseline.title}" if row.is_duration else baseline.title
            return f"{direction} twillfs: {figure(statistics.median(ratios))} × {title}."
    return direction


def _panel(row: Row, bars: list[Bar], note: str) -> list[str]:
    lines = [
        _text(0, 12, row.title, style='font-weight="bold"'),
        _text(0, 28, note, FAINT_INK, 'font-size="12"'),
    ]
    longest = max(bar.value for bar in bars)
    for index, bar in enumerate(bars):
        top = BARS_TOP + index * BAR_PITCH
        length = max(1, round(LONGEST_BAR * bar.value / longest))
        baseline = top + BAR_HEIGHT - 3
        lines += [
            _text(LABEL_WIDTH - 8, baseline, bar.label, style='text-anchor="end"'),
            f'<rect x="{LABEL_WIDTH}" y="{top}" width="{length}" height="{BAR_HEIGHT}" '
            f'fill="{bar.fill}"/>',
            _text(LABEL_WIDTH + length + 6, baseline, figure(bar.value)),
        ]
    return lines


def _text(x: int, y: int, words: str, fill: str = INK, style: str = "") -> str:
    return f'<text x="{x}" y="{y}" fill="{fill}" {style}>{escape(words)}</text>'
