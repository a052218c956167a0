"""The state that the fold carries from one charge or capacity test to the next."""

import json
from dataclasses import dataclass, field

import dacite

from soh_gateway.api.interfaces import State
from soh_gateway.api.values import Estimate
from soh_gateway.health.alerts import AlertWatch
from soh_gateway.health.disagreement import Disagreement
from soh_gateway.health.flagged_tests import Flag, TestResult
from soh_gateway.health.guided_test import GuidedTest
from soh_gateway.health.replacement import EarlierPack, RiseDetector
from soh_gateway.health.setup_mistakes import CurrentCheck, RatingCheck


@dataclass
class Pairing:
    """An estimator's latest capacity test, which it learns again if a charge nearer to the test follows."""

    measured: Estimate
    until_s: float  # a charge that ends before this is nearer
    state_before: State


@dataclass
class FirstEstimates:
    """The estimates of one of a pack's first charges, which an estimator may still retract."""

    time_s: float
    estimates: dict[str, Estimate]


def _first_estimates(stored: State) -> FirstEstimates:
    """A young pack's checkpoint has a hundred estimates, over which dacite would take most of its time."""
    estimates = {
        name: Estimate(**one | {"evidence": tuple(one["evidence"])}) for name, one in stored["estimates"].items()
    }
    return FirstEstimates(stored["time_s"], estimates)


_FROM_JSON = dacite.Config({FirstEstimates: _first_estimates}, cast=[tuple], strict=True)


@dataclass
class Dispute:
    """The latest capacity test, while it is unconfirmed."""

    ids: list[str]  # more than one if it was entered twice
    test: TestResult
    other_soh: float  # what it contradicts
    without: "Checkpoint"  # the history, carried on without the test

    def is_supported_by(self, soh_percent: float) -> bool:
        """Whether an SOH is nearer to the test than to what it contradicts."""
        return abs(soh_percent - self.test.soh_percent) < abs(soh_percent - self.other_soh)


@dataclass
class UncheckedTest:
    """A capacity test with no evidence before it, until later charges can check it."""

    capacity_ah: float
    without: "Checkpoint"


@dataclass
class Checkpoint:
    """All that the fold knows of a battery at `time_s`. It can always be recomputed from the database.

    `status` reads `time_s`, `earlier_packs` and `rating.warning` from the stored JSON, also from that of earlier
    releases, so these keep their names.
    """

    time_s: float | None = None
    has_evidence: bool = False
    earlier_packs: list[EarlierPack] = field(default_factory=list)
    basis_text: str | None = None  # without a bank's caveats; set once this checkpoint's health is published

    # The plugins
    tracker: State = field(default_factory=dict)
    estimators: dict[str, State] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)  # those that failed on some evidence, with the codes
    lacks_test: bool = False  # the tracker failed on a capacity test of the present pack
    first_estimates: list[FirstEstimates] | None = field(default_factory=list)  # None once they are final

    # Capacity tests
    calibrated_s: float | None = None  # by a test or a reference charge
    request_reasons: dict[str, float] = field(default_factory=dict)  # why to ask for a test, and since when
    recent_charges: list[tuple[str, float]] = field(default_factory=list)  # session and end, to pair with a test
    pairings: dict[str, Pairing] = field(default_factory=dict)  # by estimator
    guided_test: GuidedTest = field(default_factory=GuidedTest)
    last_test: TestResult | None = None
    tests_before_data: dict[str, float] = field(default_factory=dict)  # ids and times, until the first charge
    flags: dict[str, Flag] = field(default_factory=dict)  # by the test's id
    dispute: Dispute | None = None
    unchecked: UncheckedTest | None = None

    # What is watched from charge to charge
    current: CurrentCheck = field(default_factory=CurrentCheck)
    rating: RatingCheck = field(default_factory=RatingCheck)
    rise: RiseDetector = field(default_factory=RiseDetector)
    disagreement: Disagreement = field(default_factory=Disagreement)
    alerts: AlertWatch = field(default_factory=AlertWatch)

    def pack_at(self, time_s: float) -> tuple[int, float | None]:
        """The number of the pack at a time, and since when it was there if it is not the first."""
        replaced_s = [pack.until_s for pack in self.earlier_packs if pack.until_s <= time_s]
        return len(replaced_s) + 1, max(replaced_s, default=None)

    def to_json(self) -> str:
        """The checkpoint as it is stored."""
        return json.dumps(self, default=vars)

    @classmethod
    def from_json(cls, text: str) -> "Checkpoint | None":
        """A stored checkpoint. One of another shape, as an earlier release wrote it, gives None."""
        try:
            return dacite.from_dict(cls, json.loads(text), _FROM_JSON)
        except (dacite.DaciteError, AttributeError, KeyError, TypeError):
            return None
