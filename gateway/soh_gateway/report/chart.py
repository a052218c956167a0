"""Charts as SVG that fits any width without a script: the lines stretch, and the text keeps its size."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import groupby
from typing import Literal

import htpy as h
import numpy as np
from numpy.typing import ArrayLike

from soh_gateway.api.samples import Floats
from soh_gateway.api.times import DAY_S

SIDE = 2000  # of the square in which lines are drawn
MOST_TICKS = 6


@dataclass(frozen=True)
class Mark:
    """Something drawn, in a `style` of the style sheet. A NaN breaks a line or a band, which reaches to `top`."""

    shape: Literal["line", "dots", "band"]
    style: str
    x: ArrayLike
    y: ArrayLike
    label: str | None = None
    top: ArrayLike = ()


@dataclass(frozen=True)
class Axis:
    """A range, and the labelled values within it."""

    low: float
    high: float
    ticks: Sequence[tuple[float, str]]

    def share(self, values: ArrayLike) -> Floats:
        """How far along the axis the values lie."""
        shares: Floats = (np.asarray(values, dtype=float) - self.low) / (self.high - self.low)
        return shares


def number_axis(values: ArrayLike, least_span: float, *, tight: bool = False) -> Axis:
    """Holds all finite values. Unless it is `tight`, it begins and ends at a tick."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if (short := least_span - (high - low)) > 0:
        low = low - short / 2 if low < 0 else max(low - short / 2, 0)
        high = low + least_span
    power = 10.0 ** math.floor(math.log10((high - low) / MOST_TICKS))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (power * factor) < MOST_TICKS)
    if not tight:
        low, high = math.floor(low / step) * step, math.ceil(high / step) * step
    numbers = range(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1)
    return Axis(low, high, [(number * step, f"{number * step:g}") for number in numbers])


def time_axis(first_s: float, last_s: float) -> Axis:
    """Ticks at round dates, in UTC."""
    margin_s = max((last_s - first_s) / 100, (2 * DAY_S - (last_s - first_s)) / 2)
    low, high = first_s - margin_s, last_s + margin_s
    days = (high - low) / DAY_S / MOST_TICKS
    if days <= 14:
        step_s = DAY_S * next(step for step in (1, 2, 4, 7, 14) if days <= step)
        moments = [datetime.fromtimestamp(n * step_s, UTC) for n in range(int(low // step_s), int(high // step_s) + 1)]
        form = "%d %b"
    else:
        months = next((step for step in (1, 2, 3, 6) if days <= 33 * step), 12 * math.ceil(days / 366))
        years = [datetime.fromtimestamp(end, UTC).year for end in (low, high)]
        numbers = (n for n in range(12 * years[0], 12 * years[1] + 12) if n % months == 0)
        moments = [datetime(n // 12, n % 12 + 1, 1, tzinfo=UTC) for n in numbers]
        form = "%b %Y" if months < 12 else "%Y"
    shown = [at for at in moments if low <= at.timestamp() <= high]
    forms = [form if "%Y" in form else f"{form} %Y", *[form] * len(shown)]  # the first tick always has its year
    return Axis(low, high, [(at.timestamp(), at.strftime(own)) for at, own in zip(shown, forms, strict=False)])


def chart(title: str, x: Axis, y: Axis, marks: Sequence[Mark], *, tall: bool = False) -> h.Element:
    """The marks in order, with a legend of those that have a label. `title` is for those who cannot see it."""
    drawn = [(mark, path) for mark in marks if (path := _path(mark, x, y))]
    # A phone has room for only every other long label.
    is_crowded = sum(len(text) + 1 for _, text in x.ticks) > 32
    frame: list[h.Node] = []
    for value, text in y.ticks:
        at = f"{1 - y.share(value):.2%}"
        frame += [
            h.line(".grid", x1="0", x2="100%", y1=at, y2=at),
            h.text(x="-6", y=at, dy=".35em", text_anchor="end")[text],
        ]
    for number, (value, text) in enumerate(x.ticks):
        at, style = f"{x.share(value):.2%}", "minor" if is_crowded and number % 2 else None
        anchor = "end" if x.share(value) > 0.97 and len(text) > 4 else "middle"
        frame += [
            h.line(".grid", x1=at, x2=at, y1="0", y2="100%"),
            h.text(class_=style, x=at, y="100%", dy="1.5em", text_anchor=anchor)[text],
        ]
    square = h.svg(viewBox=f"0 0 {SIDE} {SIDE}", preserveAspectRatio="none", overflow="visible")
    lines = square[[h.path(class_=mark.style, d=path) for mark, path in drawn]]
    legend = [h.span[_swatch(mark), mark.label] for mark, _ in drawn if mark.label]
    return h.figure[
        h.div(class_=["plot", {"tall": tall}])[h.svg(role="img", aria_label=title)[frame, lines]],
        h.figcaption(".legend")[legend] if legend else None,
    ]


def _swatch(mark: Mark) -> h.Element:
    path = {"line": "M2 7H20", "dots": "M11 7h.01", "band": "M1 1H21V13H1z"}[mark.shape]
    return h.svg(width="22", height="14", aria_hidden="true")[h.path(class_=mark.style, d=path)]


def _path(mark: Mark, x: Axis, y: Axis) -> str:
    across, down = x.share(mark.x), 1 - y.share(mark.y)
    if mark.shape == "dots":
        inside = (down >= 0) & (down <= 1)
        # In print, Firefox drops a square dot whose stroke is much shorter than this.
        return "".join(f"M{point}h.5" for point in _points(across[inside], down[inside]))
    paths = []
    for run in _runs(np.isfinite(across + down)):
        points = _points(across[run], down[run])
        if mark.shape == "band":
            points += _points(across[run], 1 - y.share(mark.top)[run])[::-1]
        paths.append(f"M{' '.join(points)}{'z' if mark.shape == 'band' else 'h.01'}")
    return "".join(paths)


def _points(across: Floats, down: Floats) -> list[str]:
    places = np.rint(SIDE * np.column_stack([across, down]).clip(0, 1)).astype(int)
    return [point for point, _ in groupby(f"{x},{y}" for x, y in places)]


def _runs(known: ArrayLike) -> Iterator[slice]:
    edges = np.flatnonzero(np.diff(np.r_[False, known, False]))
    return map(slice, edges[::2], edges[1::2])
