"""How much charge each percent of a pack's SOC holds, as the mean of all its charges.

Only the rise of SOC within a charge enters, so neither its place on the curve nor the SOC's error at its start matters.
"""

from dataclasses import dataclass, field

import numpy as np

from soh_gateway import Floats

# All of these are assumed. They were checked on a month of four cars.
MEMORY = 10  # the number of charges through a percent after which an earlier one counts about 1/e
CORRECTED = 0.5  # while percents take less than this share of the usual charge, the BMS is correcting its start
USUAL_WEIGHT = 0.5  # the guess that a percent holds what the others do, against one charge that crossed it
MARKS = np.arange(101.0)


@dataclass
class SocMap:
    """For each percent, the sum of the charge that it has `taken`, and how often it was `crossed`."""

    time_s: float = 0.0
    taken: list[float] = field(default_factory=lambda: [0.0] * 100)
    crossed: list[float] = field(default_factory=lambda: [0.0] * 100)

    def add(self, time_s: float, soc: Floats, charge: Floats) -> None:
        """Takes the charge at each tick of a rising SOC. A charge that comes twice counts once."""
        if len(soc) < 2 or charge[-1] <= charge[0] or time_s == self.time_s:
            return
        taken = np.diff(np.interp(MARKS, soc, np.maximum.accumulate(charge)))
        crossed = np.diff(MARKS.clip(soc[0], soc[-1]))
        usual = np.quantile(taken, 0.5, weights=taken, method="inverted_cdf")
        counted = np.cumsum(taken > CORRECTED * usual * crossed) > 0
        kept, self.time_s = 1 - counted * crossed / MEMORY, time_s
        self.taken = (kept * np.array(self.taken) + counted * taken).round(6).tolist()
        self.crossed = (kept * np.array(self.crossed) + counted * crossed).round(4).tolist()

    def whole(self) -> float:
        """The charge from 0 to 100 %, if the percents that were never crossed hold the usual."""
        taken, crossed = np.array(self.taken), np.array(self.crossed)
        return float(np.sum((taken + USUAL_WEIGHT * taken.sum() / crossed.sum()) / (crossed + USUAL_WEIGHT)))
