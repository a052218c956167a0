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
        step_s, step_ah = np.diff(rows.time_s), np.diff(rows["charge_ah"])
        ends = rows.take(slice(1, None))
        if not (seen := step_s <= OBSERVED_STEP_S).all():
            self.unobserved_s += float(step_s[~seen].sum())
            step_s, step_ah, ends = step_s[seen], step_ah[seen], ends.take(seen)
        step_kwh = step_ah * ends["voltage_v"] / 1000
        step_kwh[np.isnan(step_kwh)] = 0
        self.in_ah += float(step_ah.clip(min=0).sum())
        self.out_ah -= float(step_ah.clip(max=0).sum())
        self.in_kwh += float(step_kwh.clip(min=0).sum())
        self.out_kwh -= float(step_kwh.clip(max=0).sum())
        self.observed_s += float(step_s.sum())
        _add_by_band(self.by_temperature_s, ends["temp_max_c"], TEMPERATURE_BAND_C, step_s)
        _add_by_band(self.by_soc_s, ends["soc_pct"].clip(max=99.9), SOC_BAND_PERCENT, step_s)


def _add_by_band(totals: dict[str, float], values: Floats, width: int, step_s: Floats) -> None:
    """Values stay in one band for long, so each run is summed first."""
    if not (known := np.isfinite(values)).all():
        values, step_s = values[known], step_s[known]
    bands = np.floor(values / width)
    starts = np.concatenate(([True], bands[1:] != bands[:-1]))[: len(bands)].nonzero()[0]
    bands, run_s = bands[starts], np.add.reduceat(step_s, starts)
    for band in sorted(set(bands.tolist())):
        name = str(int(band) * width)
        totals[name] = totals.get(name, 0.0) + float(run_s[bands == band].sum())
