"""The charts of a battery: its SOH over time, its own curve, and the curves of one charge."""

from typing import NamedTuple

import htpy as h
import numpy as np

from soh_gateway.api.samples import Floats, Samples
from soh_gateway.api.times import DAY_S, YEAR_S
from soh_gateway.api.values import MeasuredCurve
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.report.chart import Mark, chart, number_axis, time_axis
from soh_gateway.report.html import aside
from soh_gateway.report.words import amount

# These are assumed. They shape only the pictures, never the SOH.
SILENCE_S = 45 * DAY_S  # no line is drawn over a longer time without evidence
NARROWING = 0.9
MOST_DOTS = 1500
MOST_POINTS = 700
STEADY = 0.1  # the share by which a constant current may differ from its level
SETTLING_S = 120  # after the current has stepped, the voltage moves for other reasons than the charge
LEAST_ROWS, MOST_MISSING, LEAST_STEPS, BINS = 20, 6, 12, 150
SMOOTHING = 0.001  # the least, as a share of the voltage
_IC_STYLES = ("main", "other", "range")
_PLOTS = (  # a title, the least span of the axis, and each column with its style and label
    ("Voltage, V", 0.1, (("voltage_v", "main", None),)),
    ("Current, A", 1, (("current_a", "main", None),)),
    ("SOC, %", 10, (("soc_pct", "main", None),)),
    ("Cell voltage, V", 0.1, (("cell_max_v", "main", "highest"), ("cell_min_v", "other", "lowest"))),
    ("Temperature, °C", 10, (("temp_max_c", "main", "highest"), ("temp_min_c", "other", "lowest"))),
)


def trend_chart(view: BatteryView, limit: float, limit_name: str) -> h.Element | None:
    """SOH with its band, tests, forecast and the BMS's own SOH. None while there is nothing to draw."""
    time_s, soh, low, high = _broken(_held(view.trend)).T
    charges = view.charges[:: len(view.charges) // MOST_DOTS + 1]
    ends_s, alone, bms = (
        np.array([(c.end_s, c.soh_percent, c.bms_soh_percent) for c in charges], float).reshape(-1, 3).T
    )
    tests = [(e.test.time_s, e.soh_percent, *e.interval_percent) for e in view.tests if not e.is_withdrawn]
    tested_s, tested, tested_low, tested_high = np.reshape(tests, (-1, 4)).T
    ahead_s, ahead, ahead_low, ahead_high = _forecast(view).T
    shown = np.r_[low, high, bms, tested_low, tested_high, ahead_low, ahead_high]
    if not np.isfinite(np.r_[soh, bms, tested]).any():
        return None
    moments_s = np.r_[time_s, ends_s, tested_s, ahead_s]
    x, y = time_axis(np.nanmin(moments_s), np.nanmax(moments_s)), number_axis(np.r_[shown, limit - 1, limit + 1], 10)
    is_reference = np.isin(time_s, [charge.end_s for charge in view.references])
    # A band has no width at an SOH that stands alone, as the first one does.
    is_lone = np.isfinite(soh) & np.isnan(np.r_[np.nan, soh[:-1]]) & np.isnan(np.r_[soh[1:], np.nan])
    is_lone[-1:] = True
    told = _broken(np.c_[ends_s, bms][np.isfinite(bms)])
    marks = [
        Mark("band", "band", time_s, low, "90 % interval", high),
        Mark("band", "band-ahead", ahead_s, ahead_low, None, ahead_high),
        Mark("dots", "dots", ends_s, alone, "estimate from one charge"),
        Mark("line", "other", told[:, 0], told[:, 1], "the BMS's own SOH"),
        Mark("line", "limit", [x.low, x.high], [limit, limit], f"{limit_name}, {limit:g} %"),
        Mark("line", "ahead", ahead_s, ahead, "forecast"),
        Mark("line", "spread", *_bars(time_s[is_lone], low[is_lone], high[is_lone])),
        Mark("line", "main", time_s, soh, "SOH"),
        Mark("dots", "latest", time_s[is_lone], soh[is_lone]),
        Mark("dots", "reference", time_s[is_reference], soh[is_reference], "count between empty and full"),
        Mark("line", "range", *_bars(tested_s, tested_low, tested_high)),
        Mark("dots", "test", tested_s, tested, "capacity test"),
    ]
    return chart("State of health over time, in percent", x, y, marks, tall=True)


def curve_chart(curve: MeasuredCurve) -> h.Node:
    """The pack's own curve, between shaded parts for the capacity that is only inferred."""
    below, above = curve.below_ah or 0.0, curve.above_ah or 0.0
    ah = np.array(curve.ah) - curve.ah[0] + below
    x, y = number_axis([0, ah[-1] + above], 0.01, tight=True), number_axis(curve.volts, 0.1)
    beyond = np.array([0, below, np.nan, ah[-1], ah[-1] + above])
    marks = [
        Mark("band", "band", beyond, [y.low] * 5, "inferred" if below + above else None, [y.high] * 5),
        Mark("line", "main", ah, curve.volts, "measured"),
    ]
    text = f"The charges so far have measured {amount(ah[-1] - below, 'Ah')}. "
    if curve.below_ah is None:
        text += "They do not yet show how much lies outside that."
    else:
        text += f"About {100 * (below + above) / x.high:.0f}\xa0% of the capacity lies outside that, and is inferred. "
        text += "The SOH also weighs the other estimators and any capacity test."
    return [h.p[text], h.h3["Cell voltage, V", h.small[" over Ah"]], chart("Cell voltage over Ah", x, y, marks)]


def _forecast(view: BatteryView) -> Floats:
    """From the present SOH to that in a year; only these two are known."""
    health = view.health
    if not health or not health["forecast"] or not len(view.trend):
        return np.empty((0, 4))
    now_s, forecast = view.trend[-1, 0], health["forecast"]
    then = [now_s + YEAR_S, forecast["soh_in_1_year_percent"], *forecast["soh_in_1_year_interval_percent"]]
    return np.array([[now_s, health["soh_percent"], *health["interval_percent"]], then])


def _held(rows: Floats) -> Floats:
    """An interval that narrows at once, as at a test, stays wide up to that moment."""
    width = rows[:, 3] - rows[:, 2]
    steps = np.flatnonzero((width[1:] < NARROWING * width[:-1]) & (np.diff(rows[:, 0]) <= SILENCE_S))
    return np.insert(rows, steps + 1, np.c_[rows[steps + 1, 0], rows[steps, 1:]], axis=0)


def _broken(rows: Floats) -> Floats:
    """With a row of NaN in each long silence. The first column is the time."""
    return np.insert(rows, np.flatnonzero(np.diff(rows[:, 0]) > SILENCE_S) + 1, np.nan, axis=0)


def _bars(time_s: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    return np.repeat(time_s, 3), np.c_[low, high, np.full(len(low), np.nan)].ravel()


def signal_charts(rows: Samples, start_s: float) -> list[h.Element]:
    """Each signal that was read, over the minutes since `start_s`. A gap is left open."""
    if len(rows) < 2:
        return []
    gaps = np.flatnonzero(rows["gap"][1:] > 0) + 1
    kept = np.unique(np.r_[0 : len(rows) : len(rows) // MOST_POINTS + 1, gaps - 1, gaps, len(rows) - 1])
    minutes = (rows.time_s - start_s) / 60
    x, charts = number_axis(minutes, 0.1, tight=True), []
    for title, least_span, lines in _PLOTS:
        marks = []
        for name, style, label in lines:
            known = kept[np.isfinite(rows[name][kept])]
            breaks = np.searchsorted(known, gaps)
            across, values = (np.insert(column[known], breaks, np.nan) for column in (minutes, rows[name]))
            marks.append(Mark("line", style, across, values, label))
        if len(read := np.concatenate([rows.known(name) for name, *_ in lines])):
            figure = chart(f"{title}, over minutes", x, number_axis(read, least_span), marks)
            charts.append(h.div[h.h3[title, h.small[" over minutes"]], figure])
    return charts


class IcCurve(NamedTuple):
    """Smoothed dQ/dV in Ah/V, at one current."""

    current_a: float
    volts: Floats
    height: Floats


def ic_chart(during: Samples) -> h.Element:
    """The incremental capacity curves, or why there is none. Cell voltages are finer than the pack's, if given."""
    by_cell = incremental_capacity(during, (during["cell_max_v"] + during["cell_min_v"]) / 2)
    curves = (by_cell or incremental_capacity(during, during["voltage_v"]))[: len(_IC_STYLES)]
    title = h.h3["Incremental capacity, Ah/V", h.small[" over cell volts" if by_cell else " over volts"]]
    if not curves:
        return h.div[
            title, aside("There is no curve: the current was not steady over a wide enough rise of the voltage.")
        ]
    x = number_axis(np.concatenate([curve.volts for curve in curves]), 0.01, tight=True)
    y = number_axis(np.concatenate([[0], *(curve.height for curve in curves)]), 0.01)
    marks = [
        Mark("line", style, curve.volts, curve.height, f"at {curve.current_a:.3g}\xa0A")
        for style, curve in zip(_IC_STYLES, curves, strict=False)
    ]
    return h.div[title, chart("Incremental capacity over voltage", x, y, marks)]


def incremental_capacity(during: Samples, volts: Floats) -> list[IcCurve]:
    """A curve for each stretch of steady current in which `volts` rose far enough, the widest first."""
    known = np.flatnonzero(np.isfinite(volts + during["current_a"] + during["charge_ah"]))
    is_gap = (np.diff(known, prepend=0) > MOST_MISSING) | (np.diff(np.cumsum(during["gap"])[known], prepend=0) > 0)
    rows = during.take(known).with_columns(voltage_v=volts[known], gap=is_gap.astype(float))
    curves = (_ic_curve(part) for part in _steady(rows) if len(part) >= LEAST_ROWS)
    return sorted(filter(None, curves), key=lambda curve: float(curve.volts[0] - curve.volts[-1]))


def _ic_curve(rows: Samples) -> IcCurve | None:
    volts, levels = rows["voltage_v"], np.unique(rows["voltage_v"].round(6))
    if len(levels) <= LEAST_STEPS or volts[-1] - volts[0] < (levels[-1] - levels[0]) / 2:
        return None
    # Each step's charge is spread around its voltage, more widely than the readings are coarse.
    width_v = max(1.5 * float(np.median(np.diff(levels))), (levels[-1] - levels[0]) / 35, SMOOTHING * levels[-1])
    gained_ah, edges = np.histogram((volts[1:] + volts[:-1]) / 2, BINS, weights=np.diff(rows["charge_ah"]))
    middles = (edges[1:] + edges[:-1]) / 2
    weights = np.exp(-0.5 * ((middles[:, None] - middles) / width_v) ** 2)
    height = weights @ gained_ah / weights.sum(axis=1) / (edges[1] - edges[0])
    # A charger that begins to hold the voltage piles charge up at the end.
    inner = (middles > edges[0] + width_v) & (middles < edges[-1] - 2 * width_v)
    return IcCurve(float(np.median(rows["current_a"])), middles[inner], height[inner]) if inner.mean() > 1 / 4 else None


def _steady(rows: Samples) -> list[Samples]:
    """The stretches without a gap in which the current stays near its first value, once they have settled."""
    firsts, level = [], np.inf
    for row, (amperes, gap) in enumerate(zip(rows["current_a"].tolist(), rows["gap"].tolist(), strict=True)):
        if gap > 0 or not abs(amperes - level) <= STEADY * amperes:
            firsts.append(row)
            level = amperes
    spans = [(first, stop) for first, stop in zip(firsts, [*firsts[1:], len(rows)], strict=False) if stop - first > 2]
    parts = (rows.take(slice(*span)) for span in spans)
    return [part.take(part.time_s >= part.time_s[0] + SETTLING_S) for part in parts]
