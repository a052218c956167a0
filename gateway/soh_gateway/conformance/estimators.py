"""The checks of an estimator."""

import copy
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from soh_gateway.api.interfaces import Estimator, Feature, Features, State
from soh_gateway.api.values import Declined, Estimate
from soh_gateway.conformance.charges import SOH_PERCENT, Case, Cases
from soh_gateway.conformance.common import given, require, require_reason, same

MEASURED = Estimate(SOH_PERCENT, 0.8, 0.0, ("calibration",))
GAP_SDS = 3.0


@dataclass(frozen=True)
class EstimatorUnderTest:
    """An estimator and what it is tried on."""

    estimator: Estimator
    feature: Feature
    cases: Cases

    @cached_property
    def inputs(self) -> dict[str, Features | Declined]:
        """The features of each case, by its name."""
        found = {}
        for case in self.cases.all:
            with given(f"{case.what}, in the feature"):
                found[case.what] = self.feature.extract(case.charge, case.battery, self.estimator.parameters)
        return found

    def answer(self, case: Case, state: State, *, calibrated: bool = False) -> Estimate | Declined:
        """The answer for a charge, which a capacity test may follow."""
        if isinstance(features := self.inputs[case.what], Declined):
            return features
        with given(case.what):
            answer = self.estimator.estimate(copy.deepcopy(features), case.battery, state)
            if calibrated:
                self.estimator.learn(copy.deepcopy(features), MEASURED, case.battery, state)
        return answer

    def life(self, keep: Callable[[State], State] = lambda state: state) -> list[tuple[Case, Estimate | Declined]]:
        """Every case twice for one battery, with a capacity test after each of the second round."""
        state: State = {}
        answers = []
        for calibrated in (False, True):
            for case in self.cases.all:
                answers.append((case, self.answer(case, state, calibrated=calibrated)))
                state = keep(state)
        return answers

    def calibrated(self, case: Case) -> Estimate | Declined:
        """The answer once the battery has had a capacity test at each ordinary charge."""
        state: State = {}
        for ordinary in self.cases.ordinary:
            self.answer(ordinary, state, calibrated=True)
        return self.answer(case, state)


def never_raises(subject: EstimatorUnderTest) -> None:
    subject.life()


def well_formed(subject: EstimatorUnderTest) -> None:
    for case, answer in subject.life():
        if isinstance(answer, Declined):
            require_reason(answer, case.what)
            continue
        require(isinstance(answer, Estimate), f"on {case.what}, it gives neither an Estimate nor Declined")
        require(
            0 < answer.soh_percent < 1000 and 1e-6 < answer.sd_points < 1000,
            f"on {case.what}, {answer} needs an SOH and a standard deviation that are finite and above 0",
        )
        require(0 <= answer.bias_sd_points <= answer.sd_points, f"on {case.what}, the bias of {answer} is out of range")
        is_named = answer.evidence and set(answer.evidence) <= {"soc", "voltage"}
        require(is_named, f"on {case.what}, the evidence of {answer} must be a tuple of 'soc', 'voltage' or both")


def answers(subject: EstimatorUnderTest) -> None:
    found = [subject.calibrated(case) for case in subject.cases.ordinary]
    require(
        any(isinstance(answer, Estimate) for answer in found),
        f"it declines every ordinary charge ({found[0]}). Pass a battery and charges of the kind that it knows",
    )


def repeatable(subject: EstimatorUnderTest) -> None:
    for (case, first), (_, second) in zip(subject.life(), subject.life(), strict=True):
        require(first == second, f"on {case.what}, a second battery gets another answer. Keep all memory in the state")


def input_untouched(subject: EstimatorUnderTest) -> None:
    state: State = {}
    for case in subject.cases.all:
        if not isinstance(features := subject.inputs[case.what], Declined):
            own = copy.deepcopy(features)
            subject.estimator.estimate(own, case.battery, state)
            subject.estimator.learn(own, MEASURED, case.battery, state)
            require(same(own, features), f"on {case.what}, it changes the features. Work on a copy")


def state_is_json(subject: EstimatorUnderTest) -> None:
    def stored(state: State) -> State:
        try:
            again: State = json.loads(json.dumps(state, allow_nan=False))
        except (TypeError, ValueError) as error:
            raise AssertionError(f"the state is not JSON: {error}") from error
        require(again == state, "the state changes when it is stored. Use lists, and strings as keys")
        return again

    subject.life(stored)


def declines_brief_charges(subject: EstimatorUnderTest) -> None:
    for case in subject.cases.brief:
        for answer in (subject.answer(case, {}), subject.calibrated(case)):
            require(isinstance(answer, Declined), f"{case.what} cannot show a capacity, but it gives {answer}")


def honest_over_gaps(subject: EstimatorUnderTest) -> None:
    whole = subject.calibrated(subject.cases.ordinary[0])
    for case in subject.cases.holed:
        if isinstance(whole, Estimate) and isinstance(answer := subject.calibrated(case), Estimate):
            require(
                abs(answer.soh_percent - whole.soh_percent) <= GAP_SDS * answer.sd_points,
                f"{case.what} gives {answer}, and the whole one {whole.soh_percent:.1f}. Decline, or widen the error",
            )


CHECKS = (
    never_raises, well_formed, answers, repeatable, input_untouched, state_is_json, declines_brief_charges,
    honest_over_gaps,
)  # fmt: skip
