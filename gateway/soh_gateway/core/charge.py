"""A finished charge, and how its gaps are bridged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from soh_gateway.core.counter import counted_steps
from soh_gateway.core.interfaces import SocScale
from soh_gateway.core.meter import GAP_S
from soh_gateway.core.samples import Samples

INTERPOLATED, COUNTED, UNSEEN = 1.0, 2.0, 3.0  # values of the `gap` column; 0 is a step that was observed
EDGE_S = 60  # how long the step from rest to charging may be and still be interpolated


@dataclass(frozen=True, eq=False)
class Charge:
    """A charge in rows `first` to `last` of `samples`, with the rest before and after it.

    Beside the signals, `samples` has `charge_ah` (net, from 0 at row `first`) and `gap`, which marks the
    step into a row: 0 observed, 1 a gap bridged by interpolation, 2 one bridged by the BMS's counter.
    A charge that only the counter saw has two rows without a voltage, and 3 for the step between them.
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
    counted = counted_steps(rows, step_s, step_ah, (step_s > GAP_S) & (step_s < end_after_s))
    gap[np.isfinite(counted)] = COUNTED
    step_ah = np.where(np.isfinite(counted), counted, step_ah)

    def is_edge(step: int) -> bool:
        """Whether the step between rest and charging is known well enough to belong to the charge."""
        return 0 < step < len(rows) and bool(gap[step] == COUNTED or step_s[step] < min(EDGE_S, end_after_s))

    first, last = first - is_edge(first), last + is_edge(last + 1)
    total = np.cumsum(step_ah)
    columns = {**rows.columns, "charge_ah": total - total[first], "count_ah": rows["charge_ah"], "gap": gap}
    kept = {name: values for name, values in columns.items() if name != "moved" and np.isfinite(values).any()}
    return Charge(
        Samples(rows.time_s, kept), first, last, "counted" if len(rows.known("soc_is_counted")) else soc_scale
    )
