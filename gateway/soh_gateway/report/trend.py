"""The chart of a battery's health over time."""

import htpy as h
import numpy as np

from soh_gateway.api.samples import Floats
from soh_gateway.api.times import DAY_S
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.report.chart import Mark, chart, number_axis, time_axis

YEAR_S = 365.25 * DAY_S
SILENCE_S = 45 * DAY_S  # no line is drawn over a longer time without evidence
NARROWING = 0.9
MOST_DOTS = 1500


def trend_chart(dossier: BatteryView, limit: float, limit_name: str) -> h.Element | None:
    """SOH with its band, tests, forecast and the BMS's own SOH. None while there is nothing to draw."""
    time_s, soh, low, high = _broken(_held(dossier.trend)).T
    charges = dossier.charges[:: len(dossier.charges) // MOST_DOTS + 1]
    ends_s, alone, bms = (
        np.array([(c.end_s, c.soh_percent, c.bms_soh_percent) for c in charges], float).reshape(-1, 3).T
    )
    tests = [(e.test.time_s, e.soh_percent, *e.interval_percent) for e in dossier.tests if not e.is_withdrawn]
    tested_s, tested, tested_low, tested_high = np.reshape(tests, (-1, 4)).T
    ahead_s, ahead, ahead_low, ahead_high = _forecast(dossier).T
    shown = np.r_[low, high, bms, tested_low, tested_high, ahead_low, ahead_high]
    if not np.isfinite(np.r_[soh, bms, tested]).any():
        return None
    moments_s = np.r_[time_s, ends_s, tested_s, ahead_s]
    x, y = time_axis(np.nanmin(moments_s), np.nanmax(moments_s)), number_axis(np.r_[shown, limit - 1, limit + 1], 10)
    is_reference = np.isin(time_s, [charge.end_s for charge in dossier.references])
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
        Mark("dots", "reference", time_s[is_reference], soh[is_reference], "charge from empty to full"),
        Mark("line", "range", *_bars(tested_s, tested_low, tested_high)),
        Mark("dots", "test", tested_s, tested, "capacity test"),
    ]
    return chart("State of health over time, in percent", x, y, marks, tall=True)


def _forecast(dossier: BatteryView) -> Floats:
    """From the present SOH to that in a year; only these two are known."""
    health = dossier.health
    if not health or not health["forecast"] or not len(dossier.trend):
        return np.empty((0, 4))
    now_s, forecast = dossier.trend[-1, 0], health["forecast"]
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
