"""Detects a replaced pack from a lasting rise of every estimate, and describes the packs that came before."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import median

from soh_gateway.api.values import Estimate

# Assumed values.
CHARGES_BEFORE, CHARGES_AFTER = 5, 3  # compared on either side of a rise
RISE_POINTS = 10.0  # more than a pack regains by rest or warmth
RISEN = "every estimate has risen by more than a pack can recover"


@dataclass
class EarlierPack:
    """A pack that was replaced, with its last capacity and the ids of the replacements that ended it."""

    until_s: float
    capacity_ah: float | None
    cause: str
    replacements: list[str]


@dataclass
class RiseDetector:
    """Keeps each estimator's latest SOH values."""

    recent: dict[str, list[float]] = field(default_factory=dict)

    def add(self, estimates: Mapping[str, Estimate]) -> bool:
        """Takes a charge's estimates, and says whether all have risen so far, for so long, that the pack is another."""
        risen = []
        for name, estimate in estimates.items():
            soh = estimate.trend_percent or estimate.soh_percent
            values = [*self.recent.get(name, []), soh][-CHARGES_BEFORE - CHARGES_AFTER :]
            self.recent[name] = values
            if len(values) == CHARGES_BEFORE + CHARGES_AFTER:
                scatter = math.sqrt(estimate.sd_points**2 - estimate.bias_sd_points**2)
                rise = min(values[CHARGES_BEFORE:]) - median(values[:CHARGES_BEFORE])
                risen.append(rise > max(RISE_POINTS, 3 * scatter))
        return bool(risen) and all(risen)

    def accept_rise(self) -> None:
        """Notes that the pack is the same after all. A further rise is judged from the new level."""
        self.recent = {name: values[-CHARGES_AFTER:] for name, values in self.recent.items()}
