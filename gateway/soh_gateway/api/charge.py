"""A finished charge."""

from dataclasses import dataclass
from functools import cached_property

from soh_gateway.api.samples import Samples
from soh_gateway.api.values import SocScale

INTERPOLATED, COUNTED, UNSEEN = 1.0, 2.0, 3.0  # values of the `gap` column; 0 is a step that was observed


@dataclass(frozen=True, eq=False)
class Charge:
    """A charge in rows `first` to `last` of `samples`, with the rest before and after it.

    Beside the signals, `samples` has `charge_ah` (net, from 0 at row `first`) and `gap`, which marks the
    step into a row: 0 observed, 1 a gap bridged by interpolation, 2 one bridged by the BMS's counter.
    A charge that only the counter saw has two rows without a voltage, and 3 for the step between them.
    `count_ah` and `observed_s` run on from charge to charge of one source: its net charge, and for how long
    that was counted without a break. `missed_ah` runs on too: what the SOC shows to have flowed in the breaks.
    A stored charge may lack these three. In a bank, `count_breaks` is how often a module has come or gone:
    two counts can be compared only if it is the same for both.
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
