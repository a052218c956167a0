"""Running totals of a pack's use: all that is kept of the time between charges."""

from dataclasses import dataclass, field

import numpy as np

from soh_gateway.core.samples import Floats, Samples

OBSERVED_STEP_S = 120  # a longer step between samples is time unobserved
TEMPERATURE_BAND_C, SOC_BAND_PERCENT = 5, 10


@dataclass
class Totals:
    """Throughput while observed, and seconds by band. A band is named by its lower edge."""

    in_ah: float = 0.0
    out_ah: float = 0.0
    in_kwh: float = 0.0
    out_kwh: float = 0.0
    observed_s: float = 0.0
    unobserved_s: float = 0.0
    by_temperature_s: dict[str, float] = field(default_factory=dict)
    by_soc_s: dict[str, float] = field(default_factory=dict)

    def add(self, rows: Samples) -> None:
        """Counts the steps between these rows, which have the meter's `charge_ah`."""
        step_s = np.diff(rows.time_s)
        seen = step_s <= OBSERVED_STEP_S
        ends = rows.take(np.flatnonzero(seen) + 1)
        step_ah = np.diff(rows["charge_ah"])[seen]
        step_kwh = np.nan_to_num(step_ah * ends["voltage_v"] / 1000)
        self.in_ah += float(step_ah.clip(min=0).sum())
        self.out_ah -= float(step_ah.clip(max=0).sum())
        self.in_kwh += float(step_kwh.clip(min=0).sum())
        self.out_kwh -= float(step_kwh.clip(max=0).sum())
        self.observed_s += float(step_s[seen].sum())
        self.unobserved_s += float(step_s[~seen].sum())
        _add_by_band(self.by_temperature_s, ends["temp_max_c"], TEMPERATURE_BAND_C, step_s[seen])
        _add_by_band(self.by_soc_s, ends["soc_pct"].clip(max=99.9), SOC_BAND_PERCENT, step_s[seen])


def _add_by_band(totals: dict[str, float], values: Floats, width: int, step_s: Floats) -> None:
    known = np.isfinite(values)
    bands, places = np.unique(values[known] // width * width, return_inverse=True)
    for band, seconds in zip(bands, np.bincount(places, step_s[known]), strict=True):
        totals[str(int(band))] = totals.get(str(int(band)), 0.0) + float(seconds)
