"""How estimates and capacity tests correct a belief about SOH, whatever the model of fade."""

import math
from collections.abc import Mapping

import numpy as np

from soh_gateway import Estimate, Floats, State
from soh_plugins.trackers.mixture import Mixture
from soh_plugins.trackers.priors import YEAR_S, Z_90

BIAS_YEARS, BIAS_POINTS = 2.0, 6.0  # the time, and the fade, over which what a test showed of a bias is lost
BORROWED_SD = 12.0  # points by which the level of a relative estimate may be off, for all that it shows
# An estimator's misses, in standard deviations, add up to its `strain`, less some slack each time (CUSUM).
# It takes two to raise doubt, and three to be believed.
SLACK, LARGEST_MISS, DOUBT, BELIEF = 1.0, 3.0, 2.1, 4.1
EARLY_DOUBT = 1.5  # of an estimator that has said little lately
TESTS_APART_YEARS = 0.25  # tests closer than this say nothing about a trend
KNEE_YEARS = 0.5
LATELY_S = 14 * 86_400
LEAST_NOISE = 0.01
LEAST_SCATTER = 0.5  # as a share of the variance that an estimator states
DRIFT = 4.0  # a relative estimator drifts one way, which a random walk follows only if it is given more room
MEMORY = 20  # charges over which an estimator's scatter and stated bias are averaged


class Fusion:
    """Keeps a bias for each estimator in the last elements of the mixture, so that only a test removes it.

    `step` adds up the corrections to SOH that are not fade: a first test, a new estimator, a sudden change.
    """

    def __init__(self, mixture: Mixture, state: State) -> None:
        self.step = 0.0
        self._mixture = mixture
        self._state = state
        self._sources: list[State] = state.setdefault("sources", [])
        state.setdefault("tested_s", None)
        state.setdefault("test_kind", None)
        state.setdefault("test_bias_sd", 0.0)
        state.setdefault("hidden_drift", 0.0)
        state.setdefault("missed_fade", 0.0)  # points a year, by which the last test fell below what was expected

    def advance(self, years: float, fade_points: float) -> None:
        """A bias may wander, until it is as unknown as its estimator states.

        A model errs differently at another age. The other estimators can miss fade, as tests may have shown.
        """
        covariances, can_miss_fade = self._mixture.covariances, []
        for place, source in self._placed():
            if source["relative"] or "soc" in source["evidence"]:
                can_miss_fade.append(place)
            elif self._state["tested_s"] is not None:
                self._mixture.forget(place, math.exp(-fade_points / BIAS_POINTS), source["bias_sd"] ** 2)
            room = np.maximum(source["bias_sd"] ** 2 - covariances[:, place, place], 0)
            covariances[:, place, place] += -math.expm1(-years / BIAS_YEARS) * room
        self._mixture.loosen(self._mixture.view(*can_miss_fade), self._state["hidden_drift"] ** 2 * years)

    def add_estimates(self, estimates: Mapping[str, Estimate]) -> None:
        """An outlier counts for little, until misses on the same side add up."""
        if any(not one.relative and "soc" not in one.evidence for one in estimates.values()):
            # A relative estimate reads the same voltage as that model, and knows less.
            estimates = {name: one for name, one in estimates.items() if not one.relative}
        known = {source["name"] for source in self._sources}
        for name in sorted(estimates.keys() - known):
            self._add_source(name, estimates[name])
        present = [(place, source) for place, source in self._placed() if source["name"] in estimates]
        noises = [self._judge(place, source, estimates[source["name"]]) for place, source in present]
        before, is_step = self._soh, not known >= estimates.keys()
        for place, source in present:
            if abs(source["strain"]) > BELIEF:
                # One that began after the strain did has seen no change, and is no witness.
                others = [
                    other["lean"] / source["miss"]
                    for _, other in present
                    if other is not source and other["count"] > source["strained"]
                ]
                # Either the battery has changed, or, if no other estimator sees it, this one's bias has.
                changed = 0 if max(others, default=1) > 1 / 3 else place
                self._mixture.loosen(self._mixture.view(changed), source["miss"] ** 2)
                # One change is a step. Another soon after it, on the same side, is fade that has sped up.
                side, last = np.sign(source["miss"]), self._state.get("change", [0, 0])
                is_step |= bool(side != last[0] or self._state["time_s"] - last[1] > KNEE_YEARS * YEAR_S)
                source["strain"], self._state["change"] = 0, [int(side), self._state["time_s"]]
        for (place, source), noise in zip(present, noises, strict=True):
            value = estimates[source["name"]].soh_percent
            self._mixture.correct(self._mixture.view(0, place), value, noise, robust=True)
        self.step += self._soh - before if is_step else 0

    def add_test(self, measured: Estimate) -> None:
        """A test is believed. If it surprises, the estimators were all off by about that much."""
        mixture, state, before = self._mixture, self._state, self._soh
        soh, noise = mixture.view(0), max(measured.sd_points**2, LEAST_NOISE)
        miss, expected = mixture.miss(soh, measured.soh_percent, noise)
        years = 0.0 if state["tested_s"] is None else (state["time_s"] - state["tested_s"]) / YEAR_S
        if abs(miss) > Z_90 * expected:
            mixture.loosen(soh - self._all_biases(), 4 * miss**2)
        if years >= TESTS_APART_YEARS:
            unexplained = max(miss**2 - 2 * noise, 0) / years
            state["hidden_drift"] = math.sqrt((state["hidden_drift"] ** 2 + unexplained) / 2)
            state["missed_fade"] = state["new_fade"] = max(-miss - expected, 0) / years
        mixture.correct(soh, measured.soh_percent, noise, robust=False)
        state.update(tested_s=state["time_s"], test_kind=measured.evidence[0], test_bias_sd=measured.bias_sd_points)
        for place, source in self._placed():
            source.update(tested_bias=float(mixture.mean[place]), strain=0, just_tested=True)
        self.step += self._soh - before if self._sources and years < TESTS_APART_YEARS else 0

    def least_sd(self, times_s: Floats) -> Floats:
        """What no model may undercut.

        Estimators share a current sensor, so together they are no surer than the best of them. And where
        one contradicts the belief, the interval reaches out to it. It also holds fade that goes on unseen, as fast
        as the last test found.
        """
        tested_s = self._state["tested_s"]
        years = np.full(len(times_s), np.inf) if tested_s is None else (times_s - tested_s) / YEAR_S
        shared = min((source["bias_sd"] for source in self._sources if not source["relative"]), default=0.0)
        reach = 0.0
        for place, source in self._placed():
            bias = float(self._mixture.mean[place])
            unconfirmed = min(abs(bias), abs(bias - source["tested_bias"]))
            if not source["relative"]:
                reach = max(reach, min(unconfirmed, 2 * (unconfirmed - Z_90 * source["bias_sd"])))
            if source["seen_s"] == self._state["time_s"] and abs(source["strain"]) > source["doubt"]:
                reach = max(reach, abs(source["miss"]), abs(source["lean"]))
        # Reference charges are counted by the pack's own sensor, so more of them do not average its error away.
        floor = max(reach / Z_90, min(self._state["test_bias_sd"], shared or math.inf))
        missed = 0 if tested_s is None else self._state["missed_fade"] * years / Z_90
        least: Floats = np.maximum(np.hypot(shared * np.sqrt(-np.expm1(-years / BIAS_YEARS)), missed), floor)
        return least

    @property
    def _soh(self) -> float:
        return float(self._mixture.mean[0])

    def _placed(self) -> list[tuple[int, State]]:
        return list(enumerate(self._sources, -len(self._sources)))

    def _all_biases(self) -> Floats:
        return self._mixture.view(*range(-len(self._sources), 0))

    def _add_source(self, name: str, estimate: Estimate) -> None:
        stated = {"name": name, "evidence": [], "bias_sd": estimate.bias_sd_points, "relative": estimate.relative}
        self._sources.append({**stated, "count": 0, "strain": 0, "scatter": 1.0, "lean": 0.0, "tested_bias": 0.0})
        self._mixture.append((BORROWED_SD if estimate.relative else estimate.bias_sd_points) ** 2)

    def _follow_bias(self, place: int, source: State, estimate: Estimate) -> None:
        """Allows for a relative estimator's drift, and for an estimator that has learnt from the last test."""
        mixture, own = self._mixture, self._mixture.view(place)
        just_tested, stated = source.pop("just_tested", False), estimate.bias_sd_points
        if source["relative"]:
            is_anchored_anew = just_tested or stated < source["bias_sd"]
            mixture.loosen(own, BORROWED_SD**2 if is_anchored_anew else DRIFT * (stated**2 - source["bias_sd"] ** 2))
            source["bias_sd"] = stated
            return
        # The surest charges say most of an estimator's bias, so its usual size is averaged by precision.
        usual, share = max(source["bias_sd"] ** 2, LEAST_NOISE), 1 / min(source["count"] + 1, MEMORY)
        precision = (1 - share) / usual + share / max(stated**2, LEAST_NOISE)
        source["bias_sd"] = precision**-0.5
        credited: float = source.get("precision", 1 / usual)
        if precision > credited + 1e-9:
            mixture.correct(own, 0.0, 1 / (precision - credited), robust=True)
        source["precision"] = max(precision, credited)
        if just_tested:
            miss, expected = mixture.miss(
                mixture.view(0, place), estimate.soh_percent, estimate.sd_points**2 - stated**2
            )
            if abs(miss + source["tested_bias"]) < abs(miss) > expected:
                mixture.loosen(own, source["tested_bias"] ** 2)

    def _judge(self, place: int, source: State, estimate: Estimate) -> float:
        """Updates the estimator's record. Gives the variance of its noise: as stated, scaled by how it scatters."""
        self._follow_bias(place, source, estimate)
        # Bias beyond the estimator's usual is this charge's own.
        stated = max(estimate.sd_points**2 - min(estimate.bias_sd_points, source["bias_sd"]) ** 2, LEAST_NOISE)
        noise: float = stated * max(source["scatter"], LEAST_SCATTER)
        miss, expected = self._mixture.miss(self._mixture.view(0, place), estimate.soh_percent, noise)
        strain = source["strain"] + max(-LARGEST_MISS, min(miss / expected, LARGEST_MISS))
        source["strained"] = source["strained"] + 1 if source["strain"] else 1
        source["strain"] = math.copysign(max(abs(strain) - SLACK, 0), strain)
        # Scatter is measured from one miss to the next, so that a lasting change does not pass for it.
        jitter = min(abs(miss - source.get("miss", miss)) / math.sqrt(2) / expected, LARGEST_MISS)
        source["scatter"] += (jitter**2 * noise / stated - source["scatter"]) / MEMORY
        source["count"] += 1
        source["evidence"] = list(estimate.evidence)
        lean = (source["lean"] + miss) / 2 if source["count"] > 1 else 0.0
        # A lone outlier is brushed aside only if this estimator has lately said otherwise.
        little_known = source["count"] <= 2 or self._state["time_s"] - source["seen_s"] > LATELY_S
        doubt = EARLY_DOUBT if little_known else DOUBT
        source.update(miss=miss, lean=lean, seen_s=self._state["time_s"], doubt=doubt)
        return noise
