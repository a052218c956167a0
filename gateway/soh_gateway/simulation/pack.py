"""A simulated pack of NMC-like cells that ages. No real cell was measured for it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from soh_gateway.api.samples import Floats, Samples
from soh_gateway.api.times import YEAR_S

# All numbers in this file are assumed.
CHEMISTRY = "nmc"
C_RATE = 0.4
FULL_V = 4.2
CUT_OFF_C = 0.05
REST_S = 60.0
LOWEST_SOH = 20.0


def _open_circuit_v(soc: Floats, soh_percent: float) -> Floats:
    """A steep foot, a plateau that shrinks with age, and a straight rise."""
    plateau = 0.055 * (1 - 1.2 * (100 - soh_percent) / 100)
    volts: Floats = 3.47 + 0.72 * soc - 0.35 * np.exp(-soc / 0.035) - 2 * plateau * np.sin(np.pi * soc) ** 2 * soc**0.5
    return volts


@dataclass(frozen=True)
class SimulatedCharge:
    """A charge with a rest on either side, and the SOH that the pack really had."""

    samples: Samples
    soh_percent: float


@dataclass(frozen=True)
class Pack:
    """A simulated pack. `soc_bias` is how much too far its BMS's SOC moves, as a factor."""

    nominal_ah: float
    cells_in_series: int
    soh_percent: float = 98.0
    fade_per_year: float = 6.0
    resistance: float = 1.0  # relative to the type's mean
    soc_bias: float = 1.0

    def soh_after(self, seconds: float) -> float:
        """The true SOH at an age."""
        return max(self.soh_percent - self.fade_per_year * seconds / YEAR_S, LOWEST_SOH)

    def charge(self, soh: float, window: tuple[float, float], step_s: float, rng: np.random.Generator) -> Samples:
        """Constant current, then constant voltage, between two SOCs given as fractions. Time starts at 0."""
        volts_per_c = 0.09 * self.resistance * (1 + 1.5 * (100 - soh) / 100)
        soc = np.linspace(*window, 2000)
        rate = np.clip((FULL_V - _open_circuit_v(soc, soh)) / volts_per_c, CUT_OFF_C, C_RATE * rng.normal(1, 0.01))
        reached_s = REST_S + np.r_[0, np.cumsum(np.diff(soc) * soh / 100 * 3600 / rate[1:])]
        time_s = np.arange(0, reached_s[-1] + REST_S, step_s)
        soc, rate = np.interp(time_s, reached_s, soc), np.interp(time_s, reached_s, rate, left=0, right=0)
        cell_v = _open_circuit_v(soc, soh) + rate * volts_per_c + rng.normal(0, 0.0007, len(soc))
        warmth = 23 + rng.normal(0, 1.5) + 6 * (soc - soc[0]) * (0.5 + 0.5 * rate / C_RATE)
        shown_soc = 100 - 100 * (1 - soc) * self.soc_bias * rng.normal(1, 0.012)
        return Samples(
            time_s,
            {
                "voltage_v": cell_v * self.cells_in_series,
                "current_a": rate * self.nominal_ah * rng.normal(1, 0.006, len(soc)),
                "soc_pct": shown_soc.clip(0, 100),
                "temp_max_c": warmth + 1,
                "temp_min_c": warmth - 1,
                "bms_soh_percent": np.full(len(soc), min(100.0, round(50 + soh / 2))),  # an optimist
            },
        )

    def life(
        self, charges: int, start_s: float, every_s: float, step_s: float, rng: np.random.Generator
    ) -> Iterator[SimulatedCharge]:
        """Partial charges, as a driver makes them."""
        for number in range(charges):
            soh = self.soh_after(number * every_s)
            rows = self.charge(soh, (rng.uniform(0.08, 0.4), rng.uniform(0.75, 0.99)), step_s, rng)
            yield SimulatedCharge(Samples(rows.time_s + start_s + number * every_s, rows.columns), soh)
