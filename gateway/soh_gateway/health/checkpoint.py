"""All that the fold carries from one step to the next."""

from dataclasses import dataclass, field
from typing import Any

from soh_gateway.api.interfaces import State


@dataclass
class Checkpoint:
    """Where the fold stands. It is JSON, and can be thrown away and worked out again."""

    time_s: float | None = None
    tracker: State = field(default_factory=dict)
    estimators: dict[str, State] = field(default_factory=dict)
    recent_charges: list[tuple[str, float]] = field(default_factory=list)  # session and end, for pairing
    # By estimator: the last calibration, until when a later charge is its nearest, and the state before it.
    pairings: dict[str, dict[str, Any]] = field(default_factory=dict)
    calibrated_s: float | None = None  # by a test or a reference charge
    last_test: list[Any] | None = None  # a `core.flags.Tested`
    tests_before_data: dict[str, float] = field(default_factory=dict)  # their ids and times, until the first charge
    flags: dict[str, dict[str, Any]] = field(default_factory=dict)  # see `core.flags`
    # While the latest test is unconfirmed: the `ids` under which it was entered, its `time_s` and `soh`, the
    # `other_soh` that it contradicts, and the checkpoint `without` it.
    dispute: State = field(default_factory=dict)
    # A test with no evidence before it, until charges can check it: its `capacity_ah`, and the checkpoint `without` it.
    unchecked: State = field(default_factory=dict)
    doubts: dict[str, float] = field(default_factory=dict)  # reasons for a test, and when each arose
    suspicion: State = field(default_factory=dict)
    alerts: State = field(default_factory=dict)
    probation: State = field(default_factory=dict)
    current: State = field(default_factory=dict)  # what charges have shown of its sign and unit
    rating: State = field(default_factory=dict)  # the pack's voltage, and a warning if the SOH is far above 100 %
    has_evidence: bool = False
    failures: dict[str, str] = field(default_factory=dict)  # the plugins that failed on some evidence, and the codes
    lacks_test: bool = False  # the tracker failed on a capacity test of the present pack
    # For each earlier pack: `until_s`, its last `capacity_ah`, the `cause`, and the ids of the `replacements`.
    earlier_packs: list[dict[str, Any]] = field(default_factory=list)

    def pack_at(self, time_s: float) -> tuple[int, float | None]:
        """The number of the pack at a time, and since when it was there if it is not the first."""
        replaced_s = [pack["until_s"] for pack in self.earlier_packs if pack["until_s"] <= time_s]
        return len(replaced_s) + 1, max(replaced_s, default=None)
