"""What a source shows beside its charges: mistakes in the set-up, a bank's modules, silences and the pack's name."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from soh_gateway.api.charge import Charge
from soh_gateway.api.formatting import digest
from soh_gateway.api.interfaces import Protocol, State
from soh_gateway.api.samples import Samples
from soh_gateway.api.times import DAY_S
from soh_gateway.api.values import Battery, Replacement, SessionRules
from soh_gateway.sessions.counter_check import CounterCheck
from soh_gateway.sessions.modules import Bank, Level, find_levels
from soh_gateway.sessions.pack_identity import follow_identity
from soh_gateway.sessions.plausibility import Finding, SetupWatch
from soh_gateway.sessions.unobserved import Rise, Silences

REMIND_S = 30 * DAY_S  # of charges that were not seen
CHARGING_LINKS = ("chademo", "gbt27930")  # stationary, but what they tell is of whichever vehicle is plugged in


@dataclass
class SourceEvents:
    """What is still to be recorded. `alerts` are times and bodies."""

    alerts: list[tuple[float, State]] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)
    replacements: list[Replacement] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.alerts or self.levels or self.replacements)


class SourceMonitor:
    """Takes a meter's rows, and adds to `news`. `state` is JSON, and all that it needs after a restart."""

    def __init__(
        self, battery: Battery, rules: SessionRules, protocol: Protocol | None, levels: Sequence[Level], state: State
    ) -> None:
        self.state = state
        self.news = SourceEvents()
        self.setup = SetupWatch(battery, state.setdefault("setup", {}))
        self._battery = battery
        self._rules = rules
        self._is_bank = protocol is not None and protocol.stationary and protocol.name not in CHARGING_LINKS
        self._counters = CounterCheck(battery.nominal_ah, state.setdefault("counters", {}))
        self._bank = Bank(levels, (), battery.nominal_ah)
        soc_scale = protocol.soc_scale if protocol else "unknown"
        self._silences = Silences(battery.nominal_ah, rules, soc_scale, state.setdefault("silences", {}))

    def feed(self, rows: Samples, seen: Sequence[tuple[float, float]], restarted_s: float | None) -> list[Charge]:
        """The charges that only the BMS's counter saw. `seen` has the start and end of those found in these rows."""
        self._tell(self.setup.feed(rows, self._follow_bank))
        charges = []
        for part, mistake in self._counters.parts(rows):
            if mistake is None:
                self.setup.clear("counters")
            for rise in self._silences.feed(part, restarted_s, trusts_counters=mistake is None):
                if self._is_within(rise, seen):
                    continue
                self._remind(rise)
                if mistake:
                    self._tell(self.setup.note("counters", mistake, rise.end_s))
                if rise.charge:
                    charges.append(rise.charge)
        return charges

    def _follow_bank(self, rows: Samples) -> Bank:
        nominal_ah, state = self._battery.nominal_ah, self.state.setdefault("bank", {})
        if levels := list(find_levels(rows, nominal_ah, state, by_rating=self._is_bank)):
            self.news.levels += levels
            self._bank = Bank([*self._bank.levels, *levels], (), nominal_ah)
        return self._bank

    def finish(self) -> None:
        """Notes that the source has ended."""
        self._tell(self.setup.check(self._bank))

    def identify(self, identity: Mapping[str, str], rows: Samples) -> bool:
        """Notes what the pack said of itself during the rows last fed. Returns whether any of it is new."""
        before = self.state.get("identity", {}), self.state.get("serial")
        renaming = follow_identity(identity, rows, self._rules.end_after_s, self.state)
        # A bank gives the serial number of whichever module leads it.
        if renaming and not any(level.size > 1 for level in self._bank.levels):
            cause = f"its serial number changed from {renaming.old} to {renaming.new}"
            name = f"serial-{digest([self._battery.id, renaming.new, renaming.time_s], 8)}"
            self.news.replacements.append(Replacement(name, renaming.time_s, cause))
        return before != (self.state["identity"], self.state.get("serial"))

    def _tell(self, found: Iterable[tuple[float, Finding]]) -> None:
        for time_s, finding in found:
            body = {"kind": "setup_mistake", "message": finding.message, "setting": finding.setting}
            self.news.alerts.append((time_s, body))

    def _is_within(self, rise: Rise, seen: Sequence[tuple[float, float]]) -> bool:
        is_short = rise.end_s - rise.start_s < self._rules.end_after_s
        return is_short and any(start_s < rise.end_s and rise.start_s < end_s for start_s, end_s in seen)

    def _remind(self, rise: Rise) -> None:
        state = self.state.setdefault("unseen", {"count": 0, "told": 0, "told_s": None})
        state["count"] += 1
        if state["told_s"] is not None and rise.end_s - state["told_s"] < REMIND_S:
            return
        hours = (rise.end_s - rise.start_s) / 3600
        text = f"SOC rose from {rise.soc[0]:g} to {rise.soc[1]:g} % while the gateway heard nothing"
        text += f" for {hours:.2g} hours" if 0.25 <= hours < 99 else ""
        if (others := state["count"] - state["told"] - 1) > 0:
            text += f", as it did {others} more times since the last such alert"
        text += ". The BMS's counter gave the charge, less surely" if rise.charge else ". That gives no estimate"
        text += ". Keep the gateway powered, and on the battery's own bus, while the pack charges"
        self.news.alerts.append((rise.end_s, {"kind": "charges_not_seen", "message": text}))
        state.update(told=state["count"], told_s=rise.end_s)
