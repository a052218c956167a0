"""Whether a BMS's SOC follows the capacity, or counts against a constant and so hides fade.

Each hypothesis is a small filter that predicts charge over SOC: as SOH plus a bias, or as a constant.
Their likelihoods, over the moments at which something else told the SOH, give the odds.
"""

import math
from dataclasses import dataclass, field
from statistics import median
from typing import TypeAlias

from soh_gateway import Estimate, Evidence
from soh_plugins.trackers.priors import DAY_S

# All of these are assumed. They were checked on the lives of laboratory cells with a simulated BMS.
PRIOR_ODDS = 0.1
SUREST = 10.0  # the most that the logarithm of the odds may reach, so that it can turn
# A blind BMS mostly counts against the rating, but may have been set to anything.
CONSTANTS = ((0.8, 100.0, 3.0), (0.2, 90.0, 15.0))  # share, mean, standard deviation
NO_LEVEL_SD = 10.0  # other evidence that is as vague as this shows changes only
OTHER_SD, OTHER_CHANGE_SD = 1.0, 0.4  # the other evidence's scatter in points, and its error as a share of a change
WANDER = 0.15  # points by which the bias, or the constant, may move from one comparison to the next
TAILS = 4  # degrees of freedom of Student's t
NEAR_POINTS, CLEAR_POINTS, MEMORY = 3.0, 5.0, 20  # from the rating, for the mean of so many estimates
ABOVE_POINTS = 5.0  # more above the rating, where fade cannot be the reason for the difference
READINGS, LATELY_S = 5, 30 * DAY_S  # the estimates from SOC that other evidence is compared with

_Normal: TypeAlias = tuple[float, float]  # a mean and a variance


@dataclass
class Blindness:
    """The evidence on one BMS. A reading is an estimate from the SOC alone."""

    readings: list[tuple[float, float, float, float]] = field(default_factory=list)  # time, SOH, sd and bias sd
    count: int = 0
    mean_reading: float = 0.0
    log_odds: float = math.log(PRIOR_ODDS)
    compared_soh: float | None = None  # what the other evidence said at the last comparison
    bias: _Normal = (0.0, 0.0)
    constant: _Normal = (0.0, 0.0)

    @property
    def chance(self) -> float:
        """The probability that the BMS is blind."""
        return 1 / (1 + math.exp(-self.log_odds))

    @property
    def at_rating(self) -> float:
        """From 0 to 1, how near the recent readings are to the rating, where a blind BMS keeps them."""
        apart = max(100 - self.mean_reading, self.mean_reading - 100 - ABOVE_POINTS)
        return max(0.0, min((CLEAR_POINTS - apart) / (CLEAR_POINTS - NEAR_POINTS), 1.0))

    def read(self, evidence: Evidence) -> Estimate | None:
        """Notes and gives this charge's surest reading or, beside a test or another level, the median of the latest."""
        readings = [
            estimate for estimate in evidence.estimates.values() if estimate.uses_soc and not estimate.uses_voltage
        ]
        lately = [past for past in self.readings if evidence.time_s - past[0] <= LATELY_S]
        if best := min(readings, key=lambda estimate: estimate.sd_points, default=None):
            latest = evidence.time_s, best.soh_percent, best.sd_points, best.bias_sd_points
            self.readings = [*lately, latest][-READINGS:]
        elif lately and (evidence.calibration or not all(one.relative for one in evidence.estimates.values())):
            _, soh, sd, bias_sd = map(median, zip(*lately, strict=True))
            best = Estimate(soh, math.sqrt(bias_sd**2 + max(sd**2 - bias_sd**2, 0) / len(lately)), bias_sd, ("soc",))
        if best:
            self.count = min(self.count + 1, MEMORY)
            self.mean_reading += (best.soh_percent - self.mean_reading) / self.count
        return best

    def compare(self, reading: Estimate, soh: float, soh_sd: float) -> None:
        """Updates the odds with a reading, and what other evidence says of SOH at that time."""
        value, noise = reading.soh_percent, max(reading.sd_points**2 - reading.bias_sd_points**2, 0.25)
        if self.compared_soh is None:
            follows = _density(value - soh, noise + reading.bias_sd_points**2 + soh_sd**2)
            counts = sum(share * _density(value - mean, noise + sd**2) for share, mean, sd in CONSTANTS)
            counts = counts if soh_sd < NO_LEVEL_SD else follows
            self.bias, self.constant = (value - soh, noise + OTHER_SD**2), (value, noise)
        else:
            moved = OTHER_CHANGE_SD * (soh - self.compared_soh)
            follows, self.bias = _predict(self.bias, value - soh, noise + OTHER_SD**2, WANDER**2 + moved**2)
            # Both get the same scatter, or a pack that does not fade would favour the constant.
            counts, self.constant = _predict(self.constant, value, noise + OTHER_SD**2, WANDER**2)
        self.compared_soh = soh
        self.log_odds = max(-SUREST, min(self.log_odds + math.log(counts / follows), SUREST))


def _predict(prior: _Normal, value: float, noise: float, wander: float) -> tuple[float, _Normal]:
    """The density of a value, and the distribution that has learnt from it."""
    residual, variance = value - prior[0], prior[1] + wander
    gain = variance / (variance + noise)
    return _density(residual, variance + noise), (prior[0] + gain * residual, (1 - gain) * variance)


def _density(residual: float, variance: float) -> float:
    """Student's t, but for a constant factor."""
    return float((1 + residual**2 / variance / TAILS) ** (-(TAILS + 1) / 2) / math.sqrt(variance))
