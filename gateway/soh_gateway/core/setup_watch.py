"""The checks of the set-up, kept up over a source that never ends."""

from collections.abc import Callable, Iterator
from dataclasses import asdict

from soh_gateway.core.bank import Bank
from soh_gateway.core.interfaces import State
from soh_gateway.core.samples import Samples, join
from soh_gateway.core.setup_check import COLUMNS, MAY_BE_FADE, PROOF_LASTS_S, Finding, verdicts
from soh_gateway.core.values import Battery

# A meter gives a row every few seconds. Checks begin after two minutes, thin out, and look at half a day.
FIRST_ROWS, GROWTH, MOST_ROWS_APART, WINDOW_ROWS = 24, 0.25, 1500, 9000
RESTING_C, RESTING_ROWS_APART = 0.002, 4500  # a pack at rest shows little that is new


class SetupWatch:
    """Takes a meter's rows, and gives each finding once, with its time. It stands until the data shows otherwise.

    `state` is JSON: the `findings` that stand, by check, and the checks that have been `passed`.
    `found` also keeps those that have gone away since the start.
    """

    def __init__(self, battery: Battery, state: State) -> None:
        described = [battery.nominal_ah, battery.cells_in_series, battery.chemistry]
        if state.get("described") != described:
            state.update(described=described, findings={}, passed={})
        self.found = {check: Finding(old["setting"], old["message"]) for check, old in state["findings"].items()}
        self._battery = battery
        self._state = state
        self._window: list[Samples] = []
        self._count, self._due, self._checked = 0, FIRST_ROWS, 0
        self._has_rested = True  # since the last check

    def feed(self, rows: Samples, follow_bank: Callable[[Samples], Bank]) -> Iterator[tuple[float, Finding]]:
        """Checks whenever enough rows have come. `follow_bank` is given each row once, and none ahead of a check."""
        while len(rows):
            room = self._due - self._count
            part = rows.take(slice(room))
            self._window.append(Samples(part.time_s, {name: part[name] for name in COLUMNS if name in part.columns}))
            self._count += len(part)
            self._has_rested &= bool((abs(part["current_a"]) <= RESTING_C * self._battery.nominal_ah).all())
            bank = follow_bank(part)
            rows = rows.take(slice(room, None))
            if self._count == self._due:
                self._due += min(round(GROWTH * self._count), MOST_ROWS_APART)
                if not self._can_wait():
                    yield from self.check(bank)

    def _can_wait(self) -> bool:
        is_settled = self._count > WINDOW_ROWS and not self._state["findings"]
        return is_settled and self._has_rested and self._count - self._checked < RESTING_ROWS_APART

    def check(self, bank: Bank) -> Iterator[tuple[float, Finding]]:
        """Checks now."""
        if not len(rows := join(self._window).take(slice(-WINDOW_ROWS, None))):
            return
        self._window, now_s = [rows], float(rows.time_s[-1])
        self._checked, self._has_rested = self._count, True
        standing, passed = self._state["findings"], self._state["passed"]
        whole = rows.with_columns(current_a=rows["current_a"] / bank.shares(rows.time_s))
        if standing.get("unit", {}).get("seen_s", now_s) < now_s - PROOF_LASTS_S:
            del standing["unit"]  # without a SOC, nothing can show that the unit is right
        found = verdicts(whole, self._battery)
        if doubt := bank.doubt:
            found["rating"] = Finding("nominal_ah", doubt)
        for check, finding in found.items():
            is_explained = check == MAY_BE_FADE or (check == "rating" and len(bank.levels) > 1 and not doubt)
            if finding is None:
                self.clear(check)
                passed[check] = True
            elif not (is_explained and check in passed):  # it was right before: the pack has faded, or lost a module
                yield from self.note(check, finding, now_s)

    def note(self, check: str, finding: Finding, now_s: float) -> list[tuple[float, Finding]]:
        """Lets a finding stand. Returns it if it is new."""
        is_new = check not in self._state["findings"]
        self._state["findings"][check] = {**asdict(finding), "seen_s": now_s}
        if is_new:
            self.found[check] = finding
        return [(now_s, finding)] if is_new else []

    def clear(self, check: str) -> None:
        """Ends a finding, if it stands."""
        self._state["findings"].pop(check, None)
