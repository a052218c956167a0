"""How some models do on a battery's stored charges. Nothing is written."""

import math
from collections import Counter, deque
from dataclasses import dataclass, field
from functools import partial

from sqlite_utils import Database

from soh_gateway.api.charge import Charge
from soh_gateway.api.interfaces import State
from soh_gateway.api.values import Battery, Calibration, Declined, Estimate
from soh_gateway.health.combination import combined_soh
from soh_gateway.health.fold import PAIRING_S, UNUSABLE, near_charges
from soh_gateway.pipeline.steps import Steps, plugin_work
from soh_gateway.plugins.estimator_set import GuardedEstimatorSet
from soh_gateway.store.events import PackEvents
from soh_gateway.store.history import ChargeRef, History

FAR_POINTS = 5.0  # assumed: from the tests, as RMS


@dataclass
class Backtest:
    """How the models did. `readings` has, by each test's id, the SOH at the nearest answered charge, if one is near."""

    charges: int = 0
    answered: int = 0
    declined: Counter[str] = field(default_factory=Counter)
    reasons: dict[str, str] = field(default_factory=dict)  # the last one of each code
    tests: list[Calibration] = field(default_factory=list)
    readings: dict[str, float] = field(default_factory=dict)

    def rms_points(self, battery: Battery) -> float | None:
        """The root mean square of the readings' differences from the tests."""
        paired = [test for test in self.tests if test.id in self.readings]
        squares = [(self.readings[test.id] - test.estimate(battery).soh_percent) ** 2 for test in paired]
        return math.sqrt(sum(squares) / len(squares)) if squares else None

    def objection(self, name: str, battery: Battery) -> str | None:
        """What speaks against installing the bundle that was tried."""
        if self.charges and not self.answered:
            return f"{name} answers none of the charges of {battery.id}"
        if (rms := self.rms_points(battery)) is not None and rms > FAR_POINTS:
            return f"{name} is {rms:.1f} points from the tests of {battery.id}"
        return None


def try_models(db: Database, battery: Battery, methods: GuardedEstimatorSet) -> Steps[Backtest]:
    """Runs models over the history, pack by pack. They learn from a test only after the charges compared with it."""
    history, changes = History(db, battery.id), PackEvents(db, battery.id)
    bank, replaced_s = changes.bank(battery.nominal_ah), history.replaced_s()
    trial = Backtest(tests=[bank.whole_test(test) for test in history.calibrations(analysed=True)])
    charges = [ref for ref in history.charges(analysed=True) if not history.declined(ref, UNUSABLE)]

    def load(session: str) -> Charge:
        return bank.whole_charge(history.load(session))

    def pack(event: ChargeRef | Calibration) -> int:
        return sum(time_s <= event.time_s for time_s in replaced_s)

    def nearest(test: Calibration, refs: list[ChargeRef]) -> ChargeRef | None:
        near = [ref for ref in refs if abs(ref.time_s - test.time_s) <= PAIRING_S and pack(ref) == pack(test)]
        return min(near, key=lambda ref: abs(ref.time_s - test.time_s), default=None)

    def estimate(charge: Charge, number: int) -> list[Estimate | Declined]:
        return [methods.estimate(name, charge, states.setdefault((number, name), {})) for name in methods.models]

    states: dict[tuple[int, str], State] = {}
    readings: dict[ChargeRef, float] = {}
    waiting = deque(trial.tests)
    for ref in charges:
        while waiting and waiting[0].time_s + PAIRING_S < ref.time_s:
            test = waiting.popleft()
            ends = [(other.session, other.time_s) for other in charges if pack(other) == pack(test)]
            for name in methods.models:
                state = states.setdefault((pack(test), name), {})
                for _, charge in near_charges(test.time_s, ends, load):
                    if (yield from plugin_work(partial(methods.learn, name, charge, test.estimate(battery), state))):
                        break
        charge = load(ref.session)
        answers = yield from plugin_work(partial(estimate, charge, pack(ref)))
        if (soh := combined_soh([answer for answer in answers if isinstance(answer, Estimate)])) is not None:
            readings[ref] = soh
        elif answers and isinstance(answers[0], Declined):
            trial.declined[answers[0].code] += 1
            trial.reasons[answers[0].code] = answers[0].reason
    trial.charges, trial.answered = len(charges), len(readings)
    trial.readings = {test.id: readings[near] for test in trial.tests if (near := nearest(test, list(readings)))}
    return trial
