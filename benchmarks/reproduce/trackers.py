"""Oji et al.'s trackers and fade laws: on taxis' monthly capacities, on lab cells, and on simulated packs.

A tracker is told the first 10 to 90 % of a series, and predicts by answering charges that have no estimate.
"""

import copy
import csv
import tomllib
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.reproduce.common import DATA, Row
from benchmarks.simulated_histories import simulated
from soh_gateway import Z_90, Battery, Estimate, Evidence, Floats, Health, Plugins, State, Tracker
from soh_plugins.papers.series import LAWS, Law
from soh_plugins.trackers.priors import YEAR_S

PAPER = {
    "ekf": "MAPE 1.04-1.20 %, one step ahead",
    "particle-filter": "MAPE 0.86-2.40 %, one step ahead",
    "arima": "MAPE 1.28-15.95 %",
    "lstm": "MAPE 1.11-3.19 %",
    "fade-laws": "",
    "kalman": "",
}
SHARES = np.arange(1, 10) / 10
NEXT, REMAINDER = "one month ahead", "over the remainder"
BATTERY = Battery("benchmark", 100.0)
TAXI_AH = 145.0
CELL_MONTHS, CELLS_OF_A_KIND = 36, 4


class Series(NamedTuple):
    """`noise` is the standard deviation that is stated for each value."""

    times_s: Floats
    soh: Floats
    noise: float


class Guess(NamedTuple):
    """One predicted value. Where a tracker declines, its answer for the month before is scored in its place."""

    soh: float
    half_width: float = np.nan  # of the 90 % interval
    answered: bool = True


Method = Callable[[Series], Iterator[list[Guess]]]
"""Gives, after each value but the last, a guess at each later one."""


def taxis() -> list[Series]:
    """The monthly capacities of Deng et al.'s taxis."""
    found = defaultdict(list)
    with (DATA / "capacity" / "deng_monthly.csv").open() as file:
        for row in csv.DictReader(file):
            time_s = datetime.fromisoformat(row["month"] + "-15").replace(tzinfo=UTC).timestamp()
            found[row["vehicle"]].append((time_s, 100 * float(row["capacity_ah"]) / TAXI_AH))
    return _with_noise([np.array(sorted(values)) for values in found.values()])


def cells() -> list[Series]:
    """A few cells of each dataset. They have no calendar, so each life is laid over three years and read monthly."""
    series = []
    for labels in sorted(DATA.glob("cells/*/labels.csv")):
        nominal_ah = tomllib.loads(labels.with_name("dataset.toml").read_text())["nominal_ah"]
        found = defaultdict(list)
        with labels.open() as file:
            for row in csv.DictReader(file):
                found[row["battery"]].append((float(row["cycle"]), 100 * float(row["capacity_ah"]) / nominal_ah))
        lives = []
        for name in sorted(found)[:: max(1, len(found) // CELLS_OF_A_KIND)][:CELLS_OF_A_KIND]:
            life = np.array(sorted(found[name]))
            life = life[np.linspace(0, len(life) - 1, CELL_MONTHS).round().astype(int)]
            life[:, 0] = (life[:, 0] - life[0, 0]) / np.ptp(life[:, 0]) * (CELL_MONTHS - 1) / 12 * YEAR_S
            lives.append(life)
        series += _with_noise(lives)
    return series


def _with_noise(lives: list[Floats]) -> list[Series]:
    """The noise of each series is taken from the second differences of the others."""
    bends = [np.diff(life[:, 1], 2) for life in lives]
    others = [np.concatenate(bends[:n] + bends[n + 1 :]) for n in range(len(lives))]
    noises = [1.4826 * float(np.median(np.abs(bend))) / 6**0.5 for bend in others]
    return [Series(life[:, 0], life[:, 1], noise) for life, noise in zip(lives, noises, strict=True)]


def tracked(tracker: Tracker, series: Series) -> Iterator[list[Guess]]:
    """A tracker as a `Method`. Its interval is for SOH, so that of a value to come has the stated noise added."""
    state: State = {}
    for known in range(1, len(series.soh)):
        estimate = Estimate(series.soh[known - 1], series.noise, 0.0, ("soc",))
        tracker.update(Evidence(series.times_s[known - 1], {"series": estimate}), BATTERY, state)
        guesses = [Guess(estimate.soh_percent)]
        for time_s in series.times_s[known:]:
            if isinstance(health := tracker.update(Evidence(time_s), BATTERY, copy.deepcopy(state)), Health):
                low, high = health.interval_percent
                half_width = np.hypot((high - low) / 2, Z_90 * series.noise)
                guesses.append(Guess(health.soh_percent, half_width))
            else:
                guesses.append(Guess(guesses[-1].soh, answered=False))
        yield guesses[1:]


def fitted(law: Law, series: Series) -> Iterator[list[Guess]]:
    """A plain least-squares fit as a `Method`. It declines while it has fewer values than parameters.

    A curve that runs away is held between zero and twice the first value.
    """
    for known in range(1, len(series.soh)):
        if known < law.parameters:
            yield [Guess(np.nan, answered=False)] * (len(series.soh) - known)
        else:
            curve = law.fit(series.times_s[:known], series.soh[:known])
            yield [Guess(soh) for soh in np.clip(curve(series.times_s[known:]), 0, 2 * series.soh[0])]


straight_line: Method = partial(fitted, Law("line", 0, (1, 0)))


def repeated(series: Series) -> Iterator[list[Guess]]:
    """The last value as a `Method`."""
    for known in range(1, len(series.soh)):
        yield [Guess(series.soh[known - 1])] * (len(series.soh) - known)


def score(method: Method, all_series: list[Series]) -> dict[str, Floats]:
    """For each task, MAPE, the share answered and coverage, by the share that is known.

    NEXT predicts each value from all before it, whatever the share. REMAINDER predicts the rest all at once.
    """
    results = defaultdict(list)
    for series in all_series:
        answers = list(method(series))
        stepwise = [guesses[0] for guesses in answers]
        for share in SHARES:
            known = round(share * len(series.soh))
            for task, guesses in ((NEXT, stepwise), (REMAINDER, answers[known - 1])):
                truth, (soh, half_width, answered) = series.soh[-len(guesses) :], np.transpose(guesses)
                error = np.abs(soh - truth)
                covered = np.where(np.isnan(half_width), np.nan, error <= half_width)
                results[task].append([_mean(100 * error / truth), answered.mean(), _mean(covered)])
    shaped = {task: np.reshape(values, (len(all_series), len(SHARES), 3)) for task, values in results.items()}
    return {task: np.apply_along_axis(_mean, 0, values).T for task, values in shaped.items()}


def _mean(values: Floats) -> float:
    present = values[~np.isnan(values)]
    return float(present.mean()) if len(present) else np.nan


def _series_row(name: str, method: Method, data: str, all_series: list[Series], paper: str) -> Row:
    scores = score(method, all_series)
    mape, answered, coverage = scores[REMAINDER]
    ours = f"next month {scores[NEXT][0, 0]:.2f} %; remainder {_mean(mape):.2f} %"
    if not np.isnan(mape[0]):
        ours += f" ({mape[0]:.1f} to {mape[-1]:.1f})"
    return Row(name, data, paper, ours, _mean(answered), None if np.isnan(coverage).all() else _mean(coverage))


def rows() -> list[Row]:
    """The trackers, the baselines and the laws."""
    trackers = {name: Plugins().get("tracker", name) for name in PAPER}
    methods: dict[str, Method] = {name: partial(tracked, tracker) for name, tracker in trackers.items()}
    methods |= {"last value": repeated, "straight line": straight_line}
    laws = {f"fade law {n}, {law.name}": partial(fitted, law) for n, law in enumerate(LAWS, 1)}
    table: list[Row] = []
    for data, series, chosen, paper in (("taxis", taxis(), methods | laws, PAPER), ("lab cells", cells(), methods, {})):
        table += [_series_row(name, method, data, series, paper.get(name, "")) for name, method in chosen.items()]
    for name, tracker in trackers.items():
        (never, coverage), (tested, _) = (simulated(tracker, tests)[0] for tests in (False, True))
        ours = f"{never:.2f}; {tested:.2f} with two tests a year"
        table.append(Row(name, "simulated packs with biased estimators, today", "", ours, None, float(coverage)))
    return table
