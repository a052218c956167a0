"""What a stretch of samples says of its own current, whatever the settings claim."""

from functools import cached_property

import numpy as np

from soh_gateway.api.samples import Floats, Samples

LONGEST_STEP_S = 300  # over a longer one the current is not known
JUMP_POINTS = 5  # SOC that moves so far in one step was corrected
QUICK_S, STEP_C, STEP_SHARE = 30, 0.05, 0.001  # a step of the current, and the least answer of the voltage
FLOWING_C = 0.02
LONG_RUN, RUN_SHARE, SAME_CURRENT = 0.15, 0.02, 0.2


class CurrentStatistics:
    """Works on the rows that have a current, at most one a second."""

    def __init__(self, samples: Samples, nominal_ah: float) -> None:
        rows = samples.take(np.isfinite(samples["current_a"]) & np.isfinite(samples.time_s))
        seconds = np.floor(rows.time_s)
        self.rows = rows if (seconds[1:] > seconds[:-1]).all() else rows.take(np.unique(seconds, return_index=True)[1])
        self.rate = self.rows["current_a"] / nominal_ah
        self._step_s, step = np.zeros((2, len(self.rows)))
        self._step_s[1:] = self.rows.time_s[1:] - self.rows.time_s[:-1]
        step[1:] = (self.rate[1:] + self.rate[:-1]) / 2 * self._step_s[1:] / 3600
        self._breaks = np.flatnonzero(self._step_s > LONGEST_STEP_S)
        step[self._breaks] = 0
        self._count = step.cumsum()

    @cached_property
    def capacities(self) -> tuple[Floats, Floats, Floats]:
        """From each whole point of SOC to the next: the capacity shown over the nominal one, and SOC's change.

        The third array is how far that capacity may be off because a tick can lie anywhere between two rows.
        """
        read = np.flatnonzero(np.isfinite(self.rows["soc_pct"]))
        exact = self.rows["soc_pct"][read]
        soc = np.floor(exact)
        ticks = np.flatnonzero(soc[1:] != soc[:-1])
        before, after = read[ticks], read[ticks + 1]
        jumps = np.abs(soc[ticks + 1] - soc[ticks]) > JUMP_POINTS
        boundaries = np.diff((soc[ticks] + soc[ticks + 1]) / 2)  # a flicker crosses one boundary twice, and gives 0
        points = np.diff((exact[ticks] + exact[ticks + 1]) / 2)
        counted = np.diff((self._count[before] + self._count[after]) / 2)
        steps = np.abs(self._count[after] - self._count[before])
        usable = (np.abs(boundaries) >= 1) & ~jumps[1:] & ~jumps[:-1]
        usable &= self._breaks.searchsorted(before[:-1], "right") == self._breaks.searchsorted(after[1:], "right")
        counted, blur, points = counted[usable], (steps[1:] + steps[:-1])[usable] / 2, points[usable]
        return 100 * counted / points, points, 100 * blur / np.abs(points)

    def voltage_answers(self) -> Floats:
        """For each quick step of the current: 1 if the voltage went with it, as it must, and -1 if against it."""
        volts = self.rows["voltage_v"]
        rate, share = np.diff(self.rate), np.diff(volts) / volts[1:].clip(0.1)
        is_clear = (self._step_s[1:] <= QUICK_S) & (np.abs(rate) >= STEP_C) & (np.abs(share) >= STEP_SHARE)
        # A current that only settles, while the voltage only climbs, proves nothing.
        is_both_ways = min(np.sum(share[is_clear] > 0), np.sum(share[is_clear] < 0)) >= 2
        answers: Floats = np.sign(rate * share)[is_clear & is_both_ways]
        return answers

    @cached_property
    def runs(self) -> tuple[Floats, Floats]:
        """For each run of current one way: its charge over the nominal capacity, and the voltage's answer.

        That is 1 or -1 as above, or 0 if the run was short, or its current not the same at both ends.
        """
        way = (self.rate >= FLOWING_C).view(np.int8) - (self.rate <= -FLOWING_C)
        is_first = np.concatenate(([True], way[1:] != way[:-1]))[: len(way)]
        is_first[self._breaks] = True
        first = np.flatnonzero(is_first)
        last = np.append(first[1:], len(way))[: len(first)] - 1
        first, last = first[way[first] != 0], last[way[first] != 0]
        counted, volts = self._count[last] - self._count[first], self.rows["voltage_v"]
        early, late = first + (last - first) // 10, last - (last - first) // 10  # clear of the ramps
        share = volts[late] / volts[early].clip(0.1) - 1
        is_steady = np.abs(self.rate[late] / self.rate[early] - 1) <= SAME_CURRENT
        is_clear = is_steady & (np.abs(counted) >= LONG_RUN) & (np.abs(share) >= RUN_SHARE)
        return counted, np.where(is_clear, np.sign(counted * share), 0)
