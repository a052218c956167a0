"""Detects that an estimator that follows the SOC and one that follows the voltage have drifted apart."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from statistics import median

from soh_gateway.api.values import Estimate

APART = 0.065  # as a share of SOH. Measured: on sound cars, the two drift apart by under 0.05
CHARGES = 7  # assumed: over how many the difference is judged
AGREED_AGAIN = 0.5  # assumed: the share of the limit under which a disagreement ends


@dataclass
class Difference:
    """The logarithm of the ratio between two estimators' SOH: its usual value, and those of the latest charges."""

    usual: float | None
    recent: list[float] = field(default_factory=list)
    is_apart: bool = False

    def add(self, one: Estimate, other: Estimate) -> None:
        """Takes the two estimates of a charge."""
        self.recent = [*self.recent, math.log(one.soh_percent / other.soh_percent)][-CHARGES:]
        if len(self.recent) < CHARGES:
            return
        if self.usual is None:
            self.usual = median(self.recent)
        # Estimators that both use the SOC share its bias, and it drops out of their difference.
        sign = -1 if one.uses_soc and other.uses_soc else 1
        bias = math.sqrt(abs(one.bias_sd_points**2 + sign * other.bias_sd_points**2)) / one.soh_percent
        limit = max(APART, 2 * bias) * (AGREED_AGAIN if self.is_apart else 1)
        self.is_apart = abs(median(self.recent) - self.usual) > limit


@dataclass
class Disagreement:
    """Follows each pair of estimators. A capacity test says which was right, so after one only a change counts."""

    is_after_test: bool = False
    pairs: dict[str, Difference] = field(default_factory=dict)

    def add(self, estimates: Mapping[str, Estimate]) -> bool:
        """Takes a charge's estimates, and says whether any pair is now apart."""
        for (name, one), (other_name, other) in combinations(sorted(estimates.items()), 2):
            if one.uses_voltage != other.uses_voltage:
                new = Difference(usual=None if self.is_after_test else 0.0)
                self.pairs.setdefault(f"{name} {other_name}", new).add(one, other)
        return any(pair.is_apart for pair in self.pairs.values())
