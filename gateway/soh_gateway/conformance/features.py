"""The checks of a feature."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from soh_gateway.api.interfaces import Feature, Features
from soh_gateway.api.values import Declined
from soh_gateway.conformance.charges import Case, Cases, doubled
from soh_gateway.conformance.common import given, require, require_reason, same


@dataclass(frozen=True)
class FeatureUnderTest:
    """A feature and what it is tried on."""

    feature: Feature
    parameters: Mapping[str, Any]
    cases: Cases

    def extract(self, case: Case) -> Features | Declined:
        """The feature's answer, from a copy of its input."""
        with given(case.what):
            return self.feature.extract(copy.deepcopy(case.charge), case.battery, copy.deepcopy(dict(self.parameters)))


def never_raises(subject: FeatureUnderTest) -> None:
    for case in subject.cases.all:
        subject.extract(case)


def well_formed(subject: FeatureUnderTest) -> None:
    for case in subject.cases.all:
        if isinstance(found := subject.extract(case), Declined):
            require_reason(found, case.what)
        else:
            is_sound = isinstance(found, Mapping) and all(
                isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.ndim for values in found.values()
            )
            require(is_sound, f"on {case.what}, it gives neither Declined nor arrays of floats by name")


def answers(subject: FeatureUnderTest) -> None:
    found = [subject.extract(case) for case in subject.cases.ordinary]
    require(
        not all(isinstance(one, Declined) for one in found),
        f"it declines every ordinary charge ({found[0]}). Pass the parameters, battery or charges that it needs",
    )


def finite(subject: FeatureUnderTest) -> None:
    for case in subject.cases.all:
        if not isinstance(found := subject.extract(case), Declined):
            for name, values in found.items():
                is_unknown = name == "temperature_c" and not len(case.charge.during.known("temp_max_c"))
                require(
                    is_unknown or np.isfinite(values).all(), f"on {case.what}, {name} is not finite. Decline instead"
                )


def repeatable(subject: FeatureUnderTest) -> None:
    first = [copy.deepcopy(subject.extract(case)) for case in subject.cases.all]
    for case, before in zip(subject.cases.all[::-1], first[::-1], strict=True):
        require(same(subject.extract(case), before), f"on {case.what}, a second call gives another answer")


def input_untouched(subject: FeatureUnderTest) -> None:
    for case in subject.cases.all:
        charge, parameters = copy.deepcopy((case.charge, dict(subject.parameters)))
        during = copy.deepcopy(charge.during)
        subject.feature.extract(charge, case.battery, parameters)
        is_same = same([charge, charge.during, parameters], [case.charge, during, subject.parameters])
        require(is_same, f"on {case.what}, it changes the charge or the parameters. Work on a copy")


def per_cell(subject: FeatureUnderTest) -> None:
    for case in subject.cases.ordinary:
        small, large = subject.extract(case), subject.extract(doubled(case))
        fault = "for a larger pack of the same cells. Work in volts per cell and in charge over nominal_ah"
        if isinstance(small, Declined) or isinstance(large, Declined):
            require(isinstance(small, Declined) == isinstance(large, Declined), f"whether it declines differs {fault}")
            continue
        for name, values in small.items():
            is_close = values.shape == large[name].shape and np.allclose(values, large[name], equal_nan=True)
            require(is_close, f"{name} differs {fault}")


CHECKS = (never_raises, well_formed, answers, finite, repeatable, input_untouched, per_cell)
