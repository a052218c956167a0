"""How estimates and capacity tests correct the filter's SOH, whatever the model of fade."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from soh_gateway import Z_90, Estimate, Floats, State
from soh_plugins.trackers.mixture import Mixture
from soh_plugins.trackers.priors import CURVE_DRIFT, CURVE_VARIANCE_EACH_POINT, DAY_S, YEAR_S

# All of these are assumed. They were checked on the lives of laboratory cells.
BIAS_YEARS, BIAS_POINTS = 2.0, 6.0  # the time, and the fade, over which what a test showed of a bias is lost
RELATIVE_BIAS_SD = 12.0  # points by which the level of a relative estimate may be off, at the least
# An estimator's residuals, in standard deviations, are summed in a CUSUM, less some slack each time.
# Two outliers on one side widen the interval, and three count as a change.
SLACK, LARGEST_RESIDUAL, WIDEN_AT, CHANGE_AT = 1.0, 3.0, 2.1, 4.1
WIDEN_EARLY_AT = 1.5  # for an estimator that has said little lately
TESTS_APART_YEARS = 0.25  # tests closer than this say nothing about a trend
KNEE_YEARS = 0.5  # two changes to one side within this time are faster fade
LATELY_S = 14 * DAY_S
FREE_SD = 100.0  # points: as good as unknown
LEAST_NOISE = 0.01
LEAST_NOISE_SCALE = 0.5  # as a share of the variance that an estimator states
DRIFT = 4.0  # a relative estimator drifts one way, which a random walk follows only if it is given more room
MEMORY = 20  # charges over which an estimator's noise and stated bias are averaged
LOWEST_SDS = 2.0  # of its bias, by which another estimator may lie under the level of the curve
COLD_SD, MOST_EACH_K = 0.4, 2.0  # points that a pack may take less for each kelvin of cold
COLD_WANDER = 0.4  # the share by which that may differ from one cold charge to the next


@dataclass
class Source:
    """What the filter knows of one estimator, beside its bias. A residual is an estimate less what was expected."""

    name: str
    relative: bool
    bias_sd: float  # as it usually states it
    evidence: list[str] = field(default_factory=list)
    count: int = 0
    seen_s: float = 0.0
    residual: float = 0.0  # the latest
    mean_residual: float = 0.0
    noise_scale: float = 1.0  # the variance that it shows, over the one that it states
    cusum: float = 0.0
    cusum_count: int = 0  # estimates since the CUSUM left zero
    widen_at: float = WIDEN_EARLY_AT
    bias_precision: float = 0.0  # how much of its stated precision the filter has taken in
    bias_at_test: float = 0.0
    just_tested: bool = False
    has_trend: bool = False
    cold_k: float = 0.0  # the mean over its recent estimates


@dataclass(frozen=True)
class Level:
    """The latest level of an estimator whose trend the filter follows: the `bias` of that trend, and its `sd`."""

    name: str
    bias: float
    sd: float
    measured_share: float | None
    uses_soc: bool


@dataclass
class Fusion:
    """A filter that has a bias for each estimator in the last elements of its state, so that only a test removes it.

    The element before the biases is what the pack takes less for each kelvin of cold.
    """

    mixture: Mixture
    first_s: float
    time_s: float  # of the latest estimate or test
    updates: int = 0
    sd: float = 0.0  # of SOH at that time
    step: float = 0.0  # what the latest update corrected that is not fade: a first test, a sudden change
    sources: list[Source] = field(default_factory=list)
    level: Level | None = None
    change_side: int = 0  # of the latest sudden change
    change_s: float = 0.0
    tested_s: float | None = None
    highest_soh: float = 0.0  # that the last test allows: a pack does not heal
    rise: float = 0.0  # points above the last test that the estimates have shown, and that were put down to the sensor
    test_kind: str | None = None
    test_bias_sd: float = 0.0
    hidden_drift: float = 0.0  # points in a year by which tests have shown the estimators to drift
    missed_fade: float = 0.0  # points a year by which the last test fell below what was expected
    new_fade: float = 0.0  # the same, until the model of fade has taken it in
    fade_model: State = field(default_factory=dict)  # whatever else the model of fade keeps

    @classmethod
    def begin(cls, mixture: Mixture, time_s: float) -> Self:
        """A filter from the state of a model of fade."""
        mixture.append(COLD_SD**2)
        return cls(mixture, time_s, time_s)

    @classmethod
    def load(cls, saved: State) -> Self:
        """The inverse of `saved`."""
        sources = [Source(**source) for source in saved["sources"]]
        level = saved["level"] and Level(**saved["level"])
        fields: State = {**saved, "mixture": Mixture.load(saved["mixture"]), "sources": sources, "level": level}
        return cls(**fields)

    def saved(self) -> State:
        """The filter as JSON."""
        sources, level = [vars(source) for source in self.sources], self.level and vars(self.level)
        return vars(self) | {"mixture": self.mixture.saved(), "sources": sources, "level": level}

    @property
    def soh(self) -> float:
        """The mean over all hypotheses."""
        return float(self.mixture.mean[0])

    def levelled(self) -> Self:
        """The filter as it is published, with `level` applied unless a model of the cell type is surer.

        The level has the SOC in it and is revised with each charge, so it never enters the filter itself. Until a
        capacity test, it takes the place of the level that the other estimators gave.
        """
        if not (level := self.level) or level.sd >= min(self.model_sds(), default=math.inf):
            return replace(self, level=None)
        mixture = copy.deepcopy(self.mixture)
        if self.tested_s is None:
            mixture.inflate(mixture.sum_of(0) - self._all_biases(), FREE_SD**2)
        place = next(place for place, source in self._placed() if source.name == level.name)
        mixture.correct(mixture.sum_of(place), level.bias, level.sd**2, robust=False)
        # The curve can miss fade, and no reserve explains an SOC that reads so much lower.
        is_low = any(mixture.mean[at] < -LOWEST_SDS * one.bias_sd for at, one in self._placed() if not one.relative)
        return replace(self, level=None) if is_low and self.tested_s is None else replace(self, mixture=mixture)

    def advance(self, years: float, fade_points: float) -> None:
        """Lets each bias wander, until it is as unknown as its estimator states.

        A model errs differently at another age. The other estimators can miss fade, as tests may have shown.
        """
        covariances, can_miss_fade = self.mixture.covariances, []
        for place, source in self._placed():
            if source.relative or "soc" in source.evidence:
                can_miss_fade.append(place)
            elif self.tested_s is not None:
                self.mixture.forget(place, math.exp(-fade_points / BIAS_POINTS), source.bias_sd**2)
            if source.has_trend:
                covariances[:, place, place] += CURVE_DRIFT**2 * years + CURVE_VARIANCE_EACH_POINT * fade_points
                continue
            room = np.maximum(source.bias_sd**2 - covariances[:, place, place], 0)
            covariances[:, place, place] += -math.expm1(-years / BIAS_YEARS) * room
        self.mixture.inflate(self.mixture.sum_of(*can_miss_fade), self.hidden_drift**2 * years)

    def add_estimates(self, estimates: Mapping[str, Estimate]) -> None:
        """Takes one charge's estimates. An outlier counts for little, until residuals on the same side add up."""
        given, estimates = estimates, {name: _as_trend(one) for name, one in estimates.items()}
        if any(not one.relative and "soc" not in one.evidence for one in estimates.values()):
            # A relative estimate reads the same voltage as that model, and knows less.
            estimates = {name: one for name, one in estimates.items() if not one.relative}
        for name in estimates:
            if trend := (one := given[name]).trend_percent:
                level = Level(name, trend - one.soh_percent, one.bias_sd_points, one.measured_share, one.uses_soc)
                self.level = None if one.relative else level
        known = {source.name for source in self.sources}
        for name in sorted(estimates.keys() - known):
            self._add_source(name, estimates[name])
        present = [(place, source) for place, source in self._placed() if source.name in estimates]
        if any(one.cold_k for one in estimates.values()):
            self.mixture.inflate(self.mixture.sum_of(self._cold), (COLD_WANDER * self.mixture.mean[self._cold]) ** 2)
        noises = [self._assess(place, source, estimates[source.name]) for place, source in present]
        before, is_step = self.soh, not known >= estimates.keys()
        for place, source in present:
            if abs(source.cusum) > CHANGE_AT:
                is_step |= self._allow_change(place, source, estimates[source.name], present)
        for (place, source), noise in zip(present, noises, strict=True):
            estimate = estimates[source.name]
            self.mixture.correct(self._observed(place, estimate), estimate.soh_percent, noise, robust=True)
            source.cold_k += (estimate.cold_k - source.cold_k) / min(source.count, MEMORY)
        # A new pack may gain a little, but only a model of the cell type is sure enough to show that.
        if self.tested_s is not None and not self.model_sds() and (excess := self.soh - self.highest_soh) > 0:
            self.mixture.means += excess * (self._all_biases() - self.mixture.sum_of(0))
            self.rise += excess
        self.step += self.soh - before if is_step else 0

    def _allow_change(self, place: int, source: Source, estimate: Estimate, present: list[tuple[int, Source]]) -> bool:
        """Lets the likeliest cause of a change jump. True if it is a single step rather than faster fade."""
        mixture, others = self.mixture, [other for _, other in present if other is not source]
        # An estimator that began after the change cannot have seen it.
        seen = [other.mean_residual / source.residual for other in others if other.count > source.cusum_count]
        colder_k = estimate.cold_k - source.cold_k
        if max(seen, default=1) <= 1 / 3:  # no other estimator sees it
            cause = mixture.sum_of(place)
        elif -source.residual * np.sign(colder_k) > 0 and abs(source.residual) < MOST_EACH_K * abs(colder_k):
            cause = mixture.sum_of(self._cold) / colder_k
        elif self.tested_s is not None and source.residual > 0 and self.soh + source.residual > self.highest_soh:
            cause, self.rise = self._all_biases(), source.residual  # the current sensor
        else:
            cause = mixture.sum_of(0)
        mixture.inflate(cause, source.residual**2)
        side = int(np.sign(source.residual))
        is_step = side != self.change_side or self.time_s - self.change_s > KNEE_YEARS * YEAR_S
        source.cusum, self.change_side, self.change_s = 0, side, self.time_s
        return is_step

    def add_test(self, measured: Estimate) -> None:
        """Takes a capacity test. If it surprises, the estimators were all off by about that much."""
        mixture, before = self.mixture, self.soh
        agrees = abs(self.levelled().soh - measured.soh_percent) < Z_90 * measured.sd_points
        soh, noise = mixture.sum_of(0), max(measured.sd_points**2, LEAST_NOISE)
        residual, expected = mixture.residual(soh, measured.soh_percent, noise)
        years = 0.0 if self.tested_s is None else (self.time_s - self.tested_s) / YEAR_S
        # A rough count by the pack's own sensor must disagree clearly before it overrules a surer SOH.
        is_rough = measured.evidence[0] == "reference_charge" and noise > expected**2 / 2
        if abs(residual) > (LARGEST_RESIDUAL if is_rough else Z_90) * expected:
            mixture.inflate(soh - self._all_biases(), 4 * residual**2)
        if years >= TESTS_APART_YEARS:
            unexplained = max(residual**2 - 2 * noise, 0) / years
            self.hidden_drift = math.sqrt((self.hidden_drift**2 + unexplained) / 2)
            self.missed_fade = self.new_fade = max(-residual - expected, 0) / years
        mixture.correct(soh, measured.soh_percent, noise, robust=False)
        self.tested_s, self.test_kind, self.test_bias_sd = self.time_s, measured.evidence[0], measured.bias_sd_points
        self.highest_soh, self.rise = self.soh + measured.sd_points, 0.0
        # The curve has the same charges as a reference, and may be surer. `least_sd` keeps them from counting twice.
        self.level = self.level if agrees and self.test_kind == "reference_charge" else None
        for place, source in self._placed():
            source.bias_at_test, source.cusum, source.just_tested = float(mixture.mean[place]), 0, True
        self.step += self.soh - before if self.sources and years < TESTS_APART_YEARS else 0

    def least_sd(self, times_s: Floats) -> Floats:
        """The standard deviation of SOH that no model of fade may undercut.

        Estimators share a current sensor, so together they are no surer than the best of them. Where one
        contradicts the filter, the interval reaches out to it. It also holds fade that goes on unseen, as fast
        as the last test found.
        """
        years = np.full(len(times_s), np.inf) if self.tested_s is None else (times_s - self.tested_s) / YEAR_S
        shared = min((source.bias_sd for source in self.sources if not source.relative), default=0.0)
        shared, reach = self.level.sd if self.level else shared, self.rise
        for place, source in self._placed():
            bias = float(self.mixture.mean[place])
            unconfirmed = min(abs(bias), abs(bias - source.bias_at_test))
            if not source.relative and not (self.level and self.tested_s is None):
                reach = max(reach, min(unconfirmed, 2 * (unconfirmed - Z_90 * source.bias_sd)))
            if source.seen_s == self.time_s and abs(source.cusum) > source.widen_at:
                reach = max(reach, abs(source.residual), abs(source.mean_residual))
        # Reference charges are counted by the pack's own sensor, so more of them do not average its error away.
        floor = max(reach / Z_90, min(self.test_bias_sd, shared or math.inf))
        missed = 0 if self.tested_s is None else self.missed_fade * years / Z_90
        least: Floats = np.maximum(np.hypot(shared * np.sqrt(-np.expm1(-years / BIAS_YEARS)), missed), floor)
        return least

    def model_sds(self) -> list[float]:
        """The biases of the estimators that find a level without the SOC, such as models of the cell type."""
        return [source.bias_sd for source in self.sources if not source.relative and "soc" not in source.evidence]

    def _placed(self) -> list[tuple[int, Source]]:
        return list(enumerate(self.sources, -len(self.sources)))

    @property
    def _cold(self) -> int:
        return -len(self.sources) - 1

    def _observed(self, place: int, estimate: Estimate) -> Floats:
        """What an estimate measures: SOH and its estimator's bias, less what the cold takes."""
        return self.mixture.sum_of(0, place) - estimate.cold_k * self.mixture.sum_of(self._cold)

    def _all_biases(self) -> Floats:
        return self.mixture.sum_of(*range(-len(self.sources), 0))

    def _add_source(self, name: str, estimate: Estimate) -> None:
        variance = estimate.bias_sd_points**2
        precision = 1 / max(variance, LEAST_NOISE)
        self.sources.append(Source(name, estimate.relative, estimate.bias_sd_points, bias_precision=precision))
        self.sources[-1].has_trend = estimate.trend_percent is not None
        self.mixture.append(max(RELATIVE_BIAS_SD**2, variance) if estimate.relative else variance)

    def _follow_bias(self, place: int, source: Source, estimate: Estimate) -> None:
        """Allows for a relative estimator's drift, and for an estimator that has learnt from the last test."""
        mixture, own, stated = self.mixture, self.mixture.sum_of(place), estimate.bias_sd_points
        just_tested, source.just_tested = source.just_tested, False
        # An estimator that takes its level from the test drops the whole bias that the test showed.
        anew = RELATIVE_BIAS_SD**2 + source.bias_at_test**2
        if source.has_trend:
            mixture.inflate(own, just_tested * anew)
            source.bias_sd = stated
            return
        if source.relative:
            is_anchored_anew = just_tested or stated < source.bias_sd
            mixture.inflate(own, anew if is_anchored_anew else DRIFT * (stated**2 - source.bias_sd**2))
            source.bias_sd = stated
            return
        # The surest charges say most of an estimator's bias, so its usual size is averaged by precision.
        usual, share = max(source.bias_sd**2, LEAST_NOISE), 1 / min(source.count + 1, MEMORY)
        precision = (1 - share) / usual + share / max(stated**2, LEAST_NOISE)
        source.bias_sd = precision**-0.5
        if precision > source.bias_precision + 1e-9:
            mixture.correct(own, 0.0, 1 / (precision - source.bias_precision), robust=True)
        source.bias_precision = max(precision, source.bias_precision)
        if just_tested:
            noise = estimate.sd_points**2 - stated**2
            residual, expected = mixture.residual(self._observed(place, estimate), estimate.soh_percent, noise)
            if abs(residual + source.bias_at_test) < abs(residual) > expected:
                mixture.inflate(own, source.bias_at_test**2)

    def _assess(self, place: int, source: Source, estimate: Estimate) -> float:
        """Updates what is known of the estimator. Gives the variance of its noise: as stated, scaled as it shows."""
        self._follow_bias(place, source, estimate)
        # Bias beyond the estimator's usual is this charge's own.
        stated = max(estimate.sd_points**2 - min(estimate.bias_sd_points, source.bias_sd) ** 2, LEAST_NOISE)
        noise = stated * max(source.noise_scale, LEAST_NOISE_SCALE)
        residual, expected = self.mixture.residual(self._observed(place, estimate), estimate.soh_percent, noise)
        cusum = source.cusum + max(-LARGEST_RESIDUAL, min(residual / expected, LARGEST_RESIDUAL))
        source.cusum_count = source.cusum_count + 1 if source.cusum else 1
        source.cusum = math.copysign(max(abs(cusum) - SLACK, 0), cusum)
        # Noise is measured from one residual to the next, so that a lasting change does not pass for it.
        jitter = min(abs(residual - source.residual) / math.sqrt(2) / expected, LARGEST_RESIDUAL) if source.count else 0
        source.noise_scale += (jitter**2 * noise / stated - source.noise_scale) / MEMORY
        source.mean_residual = (source.mean_residual + residual) / 2 if source.count else 0.0
        source.count += 1
        # A lone outlier is brushed aside only if this estimator has lately said otherwise.
        little_known = source.count <= 2 or self.time_s - source.seen_s > LATELY_S
        source.widen_at = WIDEN_EARLY_AT if little_known else WIDEN_AT
        source.evidence, source.residual, source.seen_s = list(estimate.evidence), residual, self.time_s
        return noise


def _as_trend(estimate: Estimate) -> Estimate:
    """The estimate as the filter follows it."""
    return replace(estimate, soh_percent=estimate.trend_percent, relative=True) if estimate.trend_percent else estimate
