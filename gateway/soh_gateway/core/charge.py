"""A finished charge, and how its gaps are bridged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from soh_gateway.core.interfaces import SocScale
from soh_gateway.core.meter import GAP_S
from soh_gateway.core.samples import Floats, Samples

INTERPOLATED, COUNTED = 1.0, 2.0  # values of the `gap` column; 0 is a step that was observed
EDGE_S = 60  # how long the step from rest to charging may be and still be interpolated
COUNTER_REACH_S = 120  # how far from a gap the counter's readings may lie
COUNTER_SLACK_AH = 0.2  # two steps of the coarsest counter


@dataclass(frozen=True, eq=False)
class Charge:
    """A charge in rows `first` to `last` of `samples`, with the rest before and after it.

    Beside the signals, `samples` has `charge_ah` (net, from 0 at row `first`) and `gap`, which marks the
    step into a row: 0 observed, 1 a gap bridged by interpolation, 2 one bridged by the BMS's counter.
    `count_ah` and `observed_s` run on from charge to charge of one source: its net charge, and for how long
    that was counted without a break. A stored charge may lack these two.
    """

    samples: Samples
    first: int
    last: int
    soc_scale: SocScale = "unknown"

    @cached_property
    def during(self) -> Samples:
        """The rows of the charge itself."""
        return self.samples.take(slice(self.first, self.last + 1))

    @property
    def start_s(self) -> float:
        """When it began, in Unix seconds."""
        return float(self.samples.time_s[self.first])

    @property
    def end_s(self) -> float:
        """When it ended, in Unix seconds."""
        return float(self.samples.time_s[self.last])

    @property
    def charge_ah(self) -> float:
        """The net charge that went in."""
        return float(self.samples["charge_ah"][self.last])


def assemble(rows: Samples, first: int, last: int, soc_scale: SocScale, end_after_s: float) -> Charge:
    """The charge whose current flows from row `first` to row `last` of a meter's rows."""
    step_s = np.diff(rows.time_s, prepend=rows.time_s[0])
    step_ah = np.diff(rows["charge_ah"], prepend=rows["charge_ah"][0])
    gap = rows["gap"].copy()
    gap[0] = 0
    _bridge_by_counter(rows, step_s, step_ah, gap, end_after_s)

    def is_edge(step: int) -> bool:
        """Whether the step between rest and charging is known well enough to belong to the charge."""
        return 0 < step < len(rows) and bool(gap[step] == COUNTED or step_s[step] < min(EDGE_S, end_after_s))

    first, last = first - is_edge(first), last + is_edge(last + 1)
    total = np.cumsum(step_ah)
    columns = {**rows.columns, "charge_ah": total - total[first], "count_ah": rows["charge_ah"], "gap": gap}
    kept = {name: values for name, values in columns.items() if name != "moved" and np.isfinite(values).any()}
    return Charge(Samples(rows.time_s, kept), first, last, soc_scale)


def _counter(rows: Samples) -> Floats:
    """The BMS's net count of ampere-hours; missing throughout if it has none that moves."""
    for counter in (rows["bms_in_ah"] - rows["bms_out_ah"], rows["bms_in_ah"], rows["bms_remaining_ah"]):
        known = counter[np.isfinite(counter)]
        if len(known) and known.max() > known.min():
            return counter
    return np.full(len(rows), np.nan)


def _bridge_by_counter(rows: Samples, step_s: Floats, step_ah: Floats, gap: Floats, end_after_s: float) -> None:
    """Gives each gap what the counter gained around it, less what was measured meanwhile. In place."""
    counter = _counter(rows)
    read = np.flatnonzero(np.isfinite(counter))
    is_gap = (step_s > GAP_S) & (step_s < end_after_s)
    for place in np.unique(np.searchsorted(read, np.flatnonzero(is_gap))):
        if not 0 < place < len(read):
            continue
        steps = np.arange(read[place - 1] + 1, read[place] + 1)
        gaps, seen = steps[is_gap[steps]], steps[~is_gap[steps]]
        gap_ah = counter[read[place]] - counter[read[place - 1]] - step_ah[seen].sum()
        # A counter that wrapped, or that the BMS corrected, shows more than any current could have brought.
        most_ah = rows["current_a"].max() * step_s[gaps].sum() / 3600
        credible = -0.1 * most_ah - COUNTER_SLACK_AH <= gap_ah <= 1.5 * most_ah + COUNTER_SLACK_AH
        if credible and step_s[seen].sum() <= COUNTER_REACH_S:
            step_ah[gaps] = gap_ah * step_s[gaps] / step_s[gaps].sum()
            gap[gaps] = COUNTED
