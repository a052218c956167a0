"""What a type has learnt, and the capacity that this gives a pack."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from soh_gateway import Z_90, Floats, State
from soh_plugins.pack_curve.unseen import PRIOR_SHARES, PRIOR_WEIGHTS
from soh_plugins.pack_type.ageing_curve import BELOW, AgeingCurve, Points
from soh_plugins.pack_type.profile import Profile
from soh_plugins.pack_type.soc_map import BLIND_SPREADS, GAIN_SD, SocMap

# All of these are assumed.
USUALLY_BELOW = 0.3  # of the capacity; it is half as likely that so much lies under a pack's deepest charge as none
CURVE_FAILS = 0.002  # the likelihood under which the curve rules nothing out
HIDES_FADE = 0.02  # the chance that one pack's SOC is too high, though the type's follows the capacity
SAME_EMPTY_SD = 0.01  # of the capacity, by which packs differ in where they call themselves empty
FAR_BELOW, FAR_SD = 0.17, 0.6  # what the curve puts further under the deepest charge is uncertain by this share
# A pack is of another type if its misfit exceeds so many times the usual one, within these limits.
CURVE_LIMITS, SOC_LIMIT, TIMES_USUAL = (0.42, 1.2), 0.02, 3.2

_LOGS = np.arange(-3, 1.5, 0.001)  # the candidates for the log capacity


class Reading(NamedTuple):
    """A capacity as a share of the rating. `by_soc` is the chance that the SOC gave it, and not the voltage alone."""

    capacity: float
    sd: float
    by_soc: float
    curve_misfit: float
    soc_misfit: float


@dataclass(frozen=True, eq=False)
class TypeModel:
    """`full_v` is the voltage at full. The usual misfits say how far the type's packs differ."""

    soc: SocMap
    curve: AgeingCurve
    full_v: float
    usual_curve_misfit: float = 0.3  # assumed, until there are three packs
    usual_soc_misfit: float = 0.01

    @classmethod
    def load(cls, saved: State) -> Self:
        """The inverse of `saved`."""
        numbers = (float(saved[name]) for name in ("full_v", "usual_curve_misfit", "usual_soc_misfit"))
        return cls(SocMap.load(saved["soc"]), AgeingCurve.load(saved["curve"]), *numbers)

    def saved(self) -> State:
        """The model as JSON."""
        numbers = {name: round(value, 4) for name, value in vars(self).items() if isinstance(value, float)}
        return numbers | {"soc": self.soc.saved(), "curve": self.curve.saved()}

    def read(self, profile: Profile) -> Reading:
        """The capacity by Bayes' rule, from the pack's curve and its SOC. The interval allows for its own sensor."""
        points = Points(profile, self.full_v)
        likelihood, curve_misfit = self.curve.fit(points)
        sizes = np.exp(_LOGS)
        below = sizes - points.depth
        weights = np.exp(np.interp(below, BELOW, likelihood)) + CURVE_FAILS
        weights *= np.exp(-((np.minimum(below, 0) / 0.025) ** 2) / 2) / (1 + (below / sizes / USUALLY_BELOW) ** 2)
        # The prior is that of any pack in service. The type has no part in it: packs never share their SOH.
        weights *= np.interp(sizes, PRIOR_SHARES, PRIOR_WEIGHTS, right=1e-9) * sizes
        by_soc = 0.0
        if profile.has_soc:
            follows, other = self._by_soc(profile)
            by_soc = float(weights @ follows / (weights @ (follows + other)))
            # An SOC that follows is far surer than the curve, and has helped to place it. So the curve only checks it.
            weights = by_soc * follows / follows.sum() + (1 - by_soc) * weights * other / (weights @ other)
        capacity = float(np.quantile(sizes, 0.5, weights=weights, method="inverted_cdf"))
        # The voltage may allow far more on one side, so the interval is made wide enough to be even about the median.
        reach = np.quantile(np.abs(sizes - capacity), 0.9, weights=weights, method="inverted_cdf")
        unseen_sd = math.hypot(SAME_EMPTY_SD, points.above_sd, FAR_SD * max(capacity - points.depth - FAR_BELOW, 0))
        sd = math.hypot(reach / Z_90, GAIN_SD * capacity, (1 - by_soc) * unseen_sd)
        return Reading(capacity, sd, by_soc, curve_misfit, self.soc.misfit(profile) if profile.has_soc else 0.0)

    def _by_soc(self, profile: Profile) -> tuple[Floats, Floats]:
        """For each candidate, the density of the pack's count if its SOC follows the capacity, and if it does not."""
        soc, count = self.soc, self.soc.log_count(profile)
        follows = (1 - soc.chance_of_blind) * _student(_LOGS - count - soc.scale, soc.sd(profile))
        blind = soc.chance_of_blind * _student(np.array(count - soc.constant), BLIND_SPREADS[-1])
        return follows, blind + 2 * HIDES_FADE * (count + soc.scale > _LOGS)

    def strangeness(self, reading: Reading) -> tuple[float, str]:
        """A figure that is over 1 if the pack is of another type, and what it is about."""
        by_curve = reading.curve_misfit / float(np.clip(TIMES_USUAL * self.usual_curve_misfit, *CURVE_LIMITS))
        by_soc = reading.soc_misfit / max(SOC_LIMIT, TIMES_USUAL * self.usual_soc_misfit)
        return max(
            (by_curve, "its voltage curve does not have the shape of the type's"),
            (by_soc, "its SOC does not follow the charge as that of the type does"),
        )


def _student(apart: Floats, sd: float) -> Floats:
    """The density of Student's t with 10 degrees of freedom and this standard deviation."""
    return np.asarray(0.435 / sd * (1 + (apart / sd) ** 2 / 8) ** -5.5)
