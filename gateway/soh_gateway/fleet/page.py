"""The ranked rows as one HTML file."""

from collections.abc import Sequence

import htpy as h

from soh_gateway.fleet.payloads import plain
from soh_gateway.fleet.views import cells, counts
from soh_gateway.messages.payloads import Fields
from soh_gateway.report import html, words

_HEADS = ("Battery", "SOH", "Based on", "Loss a year", "As of", "Attention")
_TONES = {
    **dict.fromkeys(("below_threshold", "setup_mistake", "ageing_faster", "bus_failed", "problem"), "bad"),
    "request": "warn",
}


def page(rows: Sequence[Fields], broker: str, now_s: float) -> str:
    """It needs no other file and runs no script."""
    return html.document(
        "Fleet",
        h.header[h.h1["Fleet"], html.aside(f"{broker}, {words.minute(now_s)} UTC")],
        h.section[html.facts(*((name.capitalize(), f"{number:,}") for name, number in counts(rows).items()))],
        html.section(
            "Batteries, worst first",
            html.table(_HEADS, map(_row, rows), stacked=True),
            html.aside("Under each SOH is its 90 % interval. The loss is the forecast for the next year."),
        ),
    )


def _row(row: Fields) -> list[h.Node]:
    gateway, battery, _, _, basis, loss, day, _ = cells(row)
    soh, interval = row["soh_percent"], row["interval_percent"]
    return [
        [gateway, h.small[battery]],
        "-" if soh is None else [h.strong[words.percent(soh)], interval and h.small[html.whole(words.span(interval))]],
        h.span(title=row["basis"] and plain(row["basis"]["text"]))[basis],
        loss if loss == "-" else f"{loss}\xa0points",
        html.whole(day),
        [
            h.div(class_=_TONES.get(note["kind"], "plain"), style="color: var(--tone)")[note["message"]]
            for note in row["attention"]
        ],
    ]
