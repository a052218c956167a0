"""A Kalman filter over SOH, its slope, and one bias for each estimator."""

import math

import numpy as np

from soh_gateway import Battery, Declined, Estimate, Evidence, Floats, Health, State, Tracker
from soh_plugins.trackers.basis import NOTHING_YET, TOO_OLD, basis
from soh_plugins.trackers.priors import SLOPE, SLOPE_SD, SOH, SOH_SD, YEAR_S, Z_90

# SOH in points and time in years. The drifts are standard deviations after one year.
SOH_DRIFT, SLOPE_DRIFT = 2.0, 5.0
BIAS_DRIFT = 0.7  # as a share of the estimator's stated bias
KINSHIP = 0.9  # the correlation between the biases of estimators that rest on the same evidence
OUTLIER = 2.5  # standard deviations
# A change is found by summing each source's misses on either side (CUSUM), in standard deviations.
# One miss adds at most LARGEST_MISS - SLACK, so two are needed for doubt and three for belief.
SLACK, LARGEST_MISS, DOUBT, BELIEF = 1.0, 3.0, 2.1, 4.1
USELESS_AFTER_S = 2 * YEAR_S

_SOH, _SLOPE, _FIRST_BIAS = 0, 1, 2


class Kalman(Tracker):
    """Follows SOH and its slope. An estimator's bias is part of the state, so only a test removes it."""

    name = "kalman"

    def update(self, evidence: Evidence, battery: Battery, state: State) -> Health | Declined:
        has_news = bool(evidence.estimates or evidence.calibration)
        if not state and not has_news:
            return NOTHING_YET
        is_current = bool(state) and evidence.time_s - state["news_s"] <= USELESS_AFTER_S
        if not is_current and not has_news:
            return TOO_OLD
        belief = _Belief(state if is_current else _blank(evidence.time_s))
        belief.advance(evidence.time_s)
        for name, estimate in evidence.estimates.items():
            belief.add_estimate(name, estimate)
        if evidence.calibration:
            belief.add_test(evidence.calibration.estimate(battery))
        state.update(belief.saved())
        if has_news:
            state["news_s"] = state["time_s"]
        return Health(belief.soh, belief.interval, *basis(state["sources"], state["tested_s"]))


def _blank(time_s: float) -> State:
    covariance = np.diag([SOH_SD**2, SLOPE_SD**2])
    return {"time_s": time_s, "mean": [SOH, SLOPE], "covariance": covariance, "sources": [], "tested_s": None}


class _Belief:
    def __init__(self, state: State) -> None:
        self._state = dict(state)
        self._mean: Floats = np.array(state["mean"], dtype=float)
        self._covariance: Floats = np.array(state["covariance"], dtype=float)
        self._sources: list[State] = state["sources"]

    def saved(self) -> State:
        return {**self._state, "mean": self._mean.tolist(), "covariance": self._covariance.tolist()}

    @property
    def soh(self) -> float:
        return float(self._mean[_SOH])

    @property
    def interval(self) -> tuple[float, float]:
        """While a change is suspected but not yet believed, the interval reaches out to it."""
        half = Z_90 * math.sqrt(self._covariance[_SOH, _SOH])
        suspected = [0.0, *(source["miss"] for source in self._sources if max(source["sums"]) > DOUBT)]
        return self.soh + min(suspected) - half, self.soh + max(suspected) + half

    def advance(self, time_s: float) -> None:
        years = max(0.0, time_s - self._state["time_s"]) / YEAR_S
        self._state["time_s"] = max(time_s, self._state["time_s"])
        move = np.eye(len(self._mean))
        move[_SOH, _SLOPE] = years
        drift = years * np.diag([SOH_DRIFT**2, 0, *((BIAS_DRIFT * s["bias_sd"]) ** 2 for s in self._sources)])
        drift[:2, :2] += SLOPE_DRIFT**2 * np.array([[years**3 / 3, years**2 / 2], [years**2 / 2, years]])
        self._mean = move @ self._mean
        self._covariance = move @ self._covariance @ move.T + drift

    def add_estimate(self, name: str, estimate: Estimate) -> None:
        """An outlier counts for little, until several in a row fall on the same side."""
        place = self._place(name, estimate)
        source = self._sources[place]
        source["count"] += 1
        view = np.zeros(len(self._mean))
        view[[_SOH, _FIRST_BIAS + place]] = 1
        noise = max(estimate.sd_points**2 - estimate.bias_sd_points**2, 0.01)
        miss, expected = self._miss(view, estimate.soh_percent, noise)
        score = max(-LARGEST_MISS, min(miss / expected, LARGEST_MISS))
        falling, rising = source["sums"]
        source.update(miss=miss, sums=[max(0.0, falling - score - SLACK), max(0.0, rising + score - SLACK)])
        excess = abs(miss) / (OUTLIER * expected)
        if max(source["sums"]) > BELIEF or (excess > 1 and source["count"] <= 2):
            self._covariance[_SOH, _SOH] += miss**2
            source["sums"] = [0.0, 0.0]
        elif excess > 1:
            noise *= excess**4
        self._correct(view, estimate.soh_percent, noise)

    def add_test(self, measured: Estimate) -> None:
        """A test is believed. If it surprises, the estimators were all off by about that much."""
        view = np.eye(len(self._mean))[_SOH]
        miss, expected = self._miss(view, measured.soh_percent, measured.sd_points**2)
        if abs(miss) > Z_90 * expected:
            shift = np.r_[1.0, 0.0, -np.ones(len(self._sources))]
            self._covariance += miss**2 * (np.outer(shift, shift) + np.diag(view) / 4)
        self._correct(view, measured.soh_percent, measured.sd_points**2)
        # An estimator may learn from the test too, and so lose the bias just found. Its next answers will tell.
        self._covariance += np.diag(np.r_[0, 0, self._mean[_FIRST_BIAS:] ** 2])
        self._state["tested_s"] = self._state["time_s"]
        for source in self._sources:
            source["sums"] = [0.0, 0.0]

    def _place(self, name: str, estimate: Estimate) -> int:
        names = [source["name"] for source in self._sources]
        if name in names:
            return names.index(name)
        bias_sd = estimate.bias_sd_points
        link = np.zeros(len(self._mean))  # the new bias is this mix of the state, and something of its own
        for place, source in enumerate(self._sources):
            if source["evidence"] == list(estimate.evidence) and source["bias_sd"] and not link.any():
                link[_FIRST_BIAS + place] = KINSHIP * bias_sd / source["bias_sd"]
        self._sources.append(
            {"name": name, "bias_sd": bias_sd, "evidence": list(estimate.evidence), "count": 0, "sums": [0.0, 0.0]}
        )
        grow = np.vstack([np.eye(len(link)), link])
        self._mean, self._covariance = grow @ self._mean, grow @ self._covariance @ grow.T
        self._covariance[-1, -1] += bias_sd**2 * (1 - KINSHIP**2 * link.any())
        return len(names)

    def _miss(self, view: Floats, value: float, noise: float) -> tuple[float, float]:
        """How far a measurement is from what was expected, and the standard deviation of that."""
        return float(value - view @ self._mean), math.sqrt(view @ self._covariance @ view + noise)

    def _correct(self, view: Floats, value: float, noise: float) -> None:
        miss, expected = self._miss(view, value, noise)
        gain = self._covariance @ view / expected**2
        keep = np.eye(len(view)) - np.outer(gain, view)
        self._mean = self._mean + gain * miss
        self._covariance = keep @ self._covariance @ keep.T + noise * np.outer(gain, gain)


PLUGINS = (Kalman(),)
