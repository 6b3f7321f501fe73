"""The comparison as an SVG: a panel of bars for each workload, each on its own scale from zero."""

from dataclasses import dataclass
from html import escape

import compare
from results import Results, figure
from tables import SYSTEM_TITLES

COLUMNS = 2
MARGIN = 24
HEADING_HEIGHT = 76
PANEL_WIDTH, PANEL_HEIGHT = 430, 168
LABEL_WIDTH, LONGEST_BAR = 92, 250
BARS_TOP, BAR_PITCH, BAR_HEIGHT = 38, 22, 16

INK, FAINT_INK = "#1f2328", "#59636e"
OUR_FILL, PEER_FILL, REFERENCE_FILL = "#0b62c4", "#9aa4af", "#d5dae0"


@dataclass(frozen=True)
class Bar:
    label: str
    value: float
    fill: str


def svg(results: Results) -> str:
    panels = [_panel(results, row, bars) for row in compare.ROWS if (bars := _bars(results, row))]
    width = 2 * MARGIN + COLUMNS * PANEL_WIDTH
    height = HEADING_HEIGHT + -(-len(panels) // COLUMNS) * PANEL_HEIGHT
    heading = "twillfs beside other redundant filesystems"
    caption = "Five backends and two parities each, on one disk. Pale bars are for reference."
    if results.smoke:
        caption = "A smoke run at tiny sizes: the figures mean nothing."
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
        x, y = MARGIN + across * PANEL_WIDTH, HEADING_HEIGHT + down * PANEL_HEIGHT
        lines += [f'<g transform="translate({x} {y})">', *panel, "</g>"]
    return "\n".join([*lines, "</svg>\n"])


def _bars(results: Results, row: compare.Row) -> list[Bar]:
    bars = []
    for system, title in SYSTEM_TITLES.items():
        value = results.median(system, row.name)
        if value is None:
            continue
        if system == "twillfs":
            bars.append(Bar(title, value, OUR_FILL))
        elif system in compare.PEERS:
            bars.append(Bar(title, value, PEER_FILL))
        elif system in row.rivals:
            bars.append(Bar(title, value, REFERENCE_FILL))
    if bars and row.rivals_workload and (healthy := results.median("twillfs", row.rivals_workload)):
        bars.append(Bar("none gone", healthy, REFERENCE_FILL))
    return bars


def _panel(results: Results, row: compare.Row, bars: list[Bar]) -> list[str]:
    notes = ["Shorter is better" if row.is_duration else "Longer is better"]
    if (ratio := compare.speed_ratio(results, row)) is not None:
        notes.append(f"twillfs: {figure(ratio)} × {row.rivals_title}")
    lines = [
        _text(0, 12, row.title, style='font-weight="bold"'),
        _text(0, 28, ". ".join(notes) + ".", FAINT_INK, 'font-size="12"'),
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
