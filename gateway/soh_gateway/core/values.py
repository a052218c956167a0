"""The small values that pass between the gateway and its plugins."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

CHEMISTRIES = ("nmc", "nca", "lco", "lfp")
BAY_AH = 50.0  # stands in for the rating at a depot's bay, so that 0.5 A is charging
Z_90 = 1.6449  # half the width of a 90 % interval, in standard deviations
# Outside these conditions a test shows less than the capacity, by an amount that differs between cells.
COLD_C, COLD_PERCENT_EACH_C = 15.0, 1.0
FAST_C, FAST_PERCENT_EACH_C = 0.5, 5.0


@dataclass(frozen=True)
class Battery:
    """What is known of a pack beforehand. `baseline_ah` is what its own first test gave."""

    id: str
    nominal_ah: float
    cells_in_series: int | None = None
    chemistry: str | None = None
    baseline_ah: float | None = None
    end_of_life_percent: float = 80.0


@dataclass(frozen=True)
class Declined:
    """A normal answer that gives no figure. `code` is stable, for programs; `reason` is for people."""

    code: str
    reason: str


@dataclass(frozen=True)
class Estimate:
    """SOH from one charge.

    `sd_points` is the standard deviation of the whole error. `bias_sd_points` is the part of it that
    repeats from charge to charge on one pack, which averaging cannot remove. `evidence` names the
    inputs that the figure rests on: "soc", "voltage" or both. A `relative` estimate took its level from a
    test or from another estimator, so only its changes are news; growth of its bias is its drift.
    """

    soh_percent: float
    sd_points: float
    bias_sd_points: float
    evidence: tuple[str, ...]
    relative: bool = False

    @property
    def interval_percent(self) -> tuple[float, float]:
        """The 90 % interval."""
        return self.soh_percent - Z_90 * self.sd_points, self.soh_percent + Z_90 * self.sd_points


@dataclass(frozen=True)
class Calibration:
    """A measured capacity. `uncertainty_percent` is half its 90 % interval, in percent of the capacity."""

    id: str
    time_s: float
    capacity_ah: float
    uncertainty_percent: float = 1.5
    temperature_c: float | None = None
    c_rate: float | None = None
    note: str | None = None

    @property
    def flaws(self) -> dict[str, float]:
        """What was wrong with the conditions, in words, and the uncertainty in percent that each adds."""
        found = {}
        if self.temperature_c is not None and self.temperature_c < COLD_C:
            found[f"in the cold, at {self.temperature_c:g} °C"] = COLD_PERCENT_EACH_C * (COLD_C - self.temperature_c)
        if self.c_rate is not None and self.c_rate > FAST_C:
            found[f"at a high rate, {self.c_rate:g} C"] = FAST_PERCENT_EACH_C * (self.c_rate - FAST_C)
        return found

    def estimate(self, battery: Battery) -> Estimate:
        """The measurement as SOH."""
        soh = 100 * self.capacity_ah / battery.nominal_ah
        return Estimate(
            soh, soh * math.hypot(self.uncertainty_percent, *self.flaws.values()) / 100 / Z_90, 0.0, ("calibration",)
        )


@dataclass(frozen=True)
class Evidence:
    """One step of a battery's history: a charge's estimates by estimator (maybe none), or a calibration."""

    time_s: float
    estimates: Mapping[str, Estimate] = field(default_factory=dict)
    calibration: Calibration | None = None


@dataclass(frozen=True)
class Health:
    """SOH from all evidence so far, with its 90 % interval and what it rests on."""

    soh_percent: float
    interval_percent: tuple[float, float]
    basis_kind: str
    basis_text: str
    forecast: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Message:
    """An MQTT message. A payload of None clears a retained topic."""

    topic: str
    payload: Mapping[str, Any] | None
    retained: bool = False


@dataclass(frozen=True)
class PollRules:
    """The `[battery.poll]` table of the configuration. `silent_minutes` of 0 never disturbs a silent bus."""

    every_s: float = 2
    idle_after_s: float = 120
    silent_minutes: float = 0


@dataclass(frozen=True)
class SessionRules:
    """The `[sessions]` table of the configuration."""

    min_duration_s: float = 120
    end_after_s: float = 900
