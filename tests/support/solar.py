"""A simulated LFP bank behind solar panels. No real bank was measured for it."""

import math
from dataclasses import dataclass

import numpy as np

from soh_gateway.api.samples import Floats, Samples
from soh_gateway.api.times import DAY_S

STEP_S = 60
CHARGER_V, CUT_OFF_V = 3.52, 3.02  # per cell
VOLTS_PER_C, HYSTERESIS_V = 0.12, 0.012
EFFICIENCY = 0.998
RECONNECT_SOC = 0.15
CUT_OFF_SHOWN = 5.0


def _open_circuit_v(soc: float) -> float:
    """A steep foot, a long plateau, and a wall at the top."""
    return 3.24 + 0.1 * soc - 0.62 * math.exp(-soc / 0.04) + 0.18 * math.exp((soc - 1) / 0.008)


@dataclass(frozen=True)
class SolarBank:
    """Its BMS counts SOC with a sensor that is off, and resets it at both ends.

    `bms_soh_percent` is the capacity that it counts against; None for one that knows the true capacity.
    """

    nominal_ah: float = 200.0
    cells_in_series: int = 16
    soh_percent: float = 92.0
    fade_per_year: float = 3.0
    offset_a: float = 0.3
    gain: float = 1.005
    bms_soh_percent: float | None = None

    def soh_after(self, seconds: float) -> float:
        """The true SOH at an age."""
        return self.soh_percent - self.fade_per_year * seconds / (365 * DAY_S)

    def run(self, days: int, rng: np.random.Generator) -> Samples:
        """What its BMS shows. Time starts at 0, at midnight in early spring."""
        time_s = np.arange(0.0, days * DAY_S, STEP_S)
        season = np.sin(2 * np.pi * time_s / (365 * DAY_S))
        warmth = 19 + 6 * season + 3 * np.sin(2 * np.pi * time_s / DAY_S - 2)
        offset = self.offset_a / self.nominal_ah * (1 + 0.02 * (warmth - 19)) + rng.normal(0, 0.0005, len(time_s))
        soc, shown, side, is_cut_off, rows = 0.6, 60.0, 0.0, False, []
        inputs = np.c_[time_s, _sun(time_s, season, rng), _load(time_s, rng), offset]
        for now_s, sun, load, error in inputs.tolist():
            soh = self.soh_after(now_s)
            rest_v = _open_circuit_v(soc) + HYSTERESIS_V * side
            # Near the wall, one step of the current that the charger allows would overshoot it.
            rate = min(sun - load * (not is_cut_off), max(CHARGER_V - rest_v, 0) / (3 * VOLTS_PER_C))
            volts, measured = rest_v + VOLTS_PER_C * rate, rate * self.gain + error
            soc += rate * (EFFICIENCY if rate > 0 else 1) * STEP_S / 36 / soh
            shown = min(max(shown + measured * STEP_S / 0.36 / (self.bms_soh_percent or soh), 0), 100)
            side = min(max(side + 30 * rate * STEP_S / 3600, -1), 1)
            if volts <= CUT_OFF_V and not is_cut_off:
                shown, is_cut_off = CUT_OFF_SHOWN, True
            is_cut_off &= soc < RECONNECT_SOC
            shown = 100 if volts > CHARGER_V - 0.02 else shown
            rows.append((volts, measured, shown))
        cell_v, rates, socs = np.array(rows).T
        columns = {
            "voltage_v": (self.cells_in_series * cell_v).round(2),
            "current_a": (rates * self.nominal_ah).round(1),
            "soc_pct": socs.round(),
            "temp_max_c": (warmth + 1).round(),
            "temp_min_c": (warmth - 1).round(),
        }
        return Samples(time_s, columns)


def _sun(time_s: Floats, season: Floats, rng: np.random.Generator) -> Floats:
    """The panels' C-rate, with spells of weather and passing clouds."""
    height = (0.3 * season - np.cos(2 * np.pi * time_s / DAY_S)).clip(0)
    weather, clouds = (_spells(time_s, length_s, rng) for length_s in (3 * DAY_S, 1200))
    rate: Floats = 0.2 * height * (1.7 * weather - 0.2).clip(0.08, 1) * np.where(clouds < 0.3, 0.3, 1)
    return rate


def _load(time_s: Floats, rng: np.random.Generator) -> Floats:
    """A house's C-rate: more in the evening, and now and then a kettle."""
    is_evening = time_s % DAY_S > 17 * 3600
    rate: Floats = 0.012 + 0.03 * is_evening * _spells(time_s, 3600, rng) + 0.2 * (rng.random(len(time_s)) < 0.01)
    return rate


def _spells(time_s: Floats, length_s: float, rng: np.random.Generator) -> Floats:
    """A value between 0 and 1 that takes about so long to change."""
    turns_s = np.arange(0, time_s[-1] + 2 * length_s, length_s)
    values: Floats = np.interp(time_s, turns_s, rng.random(len(turns_s)))
    return values
