"""Follows two set-up mistakes through a battery's history: a wrong current, and a rating that is too small."""

import math
from dataclasses import dataclass, field

from soh_gateway.api.charge import Charge
from soh_gateway.api.values import Battery, Health
from soh_gateway.sessions.plausibility import (
    CLEARED,
    OVER,
    PROOF_LASTS_S,
    SPOILING,
    nominal_voltage,
    too_small,
    verdicts,
)

# Assumed capacities, over the nominal one.
OVER_IF_TESTED = 1.25  # a capacity test can prove that a pack exceeds its rating
SURELY_OVER = 0.95  # less its uncertainty. A BMS that miscounts gives a high SOH too, but with a wide interval


@dataclass
class CurrentCheck:
    """What charges have shown of the current's sign and unit: the checks that ever passed, and those that fail now."""

    passed: list[str] = field(default_factory=list)
    failing: dict[str, tuple[float, str]] = field(default_factory=dict)  # when each last failed, and its message

    def add(self, charge: Charge, battery: Battery) -> tuple[str | None, bool]:
        """Says why this charge's current cannot be used, if so, and whether that of all earlier ones may be as wrong.

        A charge that is too small to tell is taken to be like the last one that did.
        """
        findings, is_from_start = verdicts(charge.samples, battery), False
        for check in SPOILING:
            if finding := findings.get(check):
                self.failing[check] = (charge.end_s, finding.message)
                is_from_start |= check not in self.passed
            elif check in findings:
                self.passed = sorted({*self.passed, check})
                self.failing.pop(check, None)
        reasons = (message for time_s, message in self.failing.values() if charge.end_s - time_s <= PROOF_LASTS_S)
        return next(reasons, None), is_from_start


@dataclass
class RatingCheck:
    """Holds a warning for as long as the SOH is far above 100 %."""

    nominal_v: float | None = None
    warning: str | None = None

    def add_charge(self, charge: Charge, battery: Battery) -> None:
        """Notes the pack's voltage, which shows whether the rating was given in kWh."""
        if math.isfinite(nominal_v := nominal_voltage(charge.samples, battery)):
            self.nominal_v = nominal_v

    def add_health(self, health: Health, battery: Battery) -> None:
        """Raises or clears the warning."""
        share, limit = health.soh_percent / 100, OVER_IF_TESTED if health.basis_kind == "calibrated" else OVER
        least = 2 * share - health.interval_percent[1] / 100  # the interval's lower end also allows for hidden fade
        margin = CLEARED if self.warning else 0
        if share <= limit - margin or least <= SURELY_OVER - margin:
            self.warning = None
        elif not self.warning:
            nominal_ah = battery.nominal_ah
            self.warning = too_small("the SOH estimate", share * nominal_ah, nominal_ah, self.nominal_v or math.nan)
