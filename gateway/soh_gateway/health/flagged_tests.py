"""When a capacity test contradicts the other evidence, and what the health says while it is flagged for that."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from soh_gateway.api.formatting import format_soh
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.api.values import Z_90, Declined, Health

# Assumed values.
MARGIN_POINTS = 5.0  # between a test's interval and the expected one
AGEING_POINTS_A_YEAR = 20.0  # several times what a pack in service loses
RECOVERY_POINTS = 3.0  # what a pack may regain by rest or warmth
PERCENT_AS_AH_POINTS = 2.0  # a capacity this near to the SOH may be the SOH, entered as Ah

YEAR_S = 365.25 * DAY_S
UNCONFIRMED, SET_ASIDE, BEFORE_DATA = "unconfirmed", "set_aside", "before_data"


@dataclass(frozen=True)
class Flag:
    """Why a capacity test is not trusted."""

    state: str
    time_s: float
    message: str
    contradicts: list[str] = field(default_factory=list)  # the ids of other tests
    intervals: list[tuple[float, float]] = field(default_factory=list)  # while unconfirmed: its own, and the other


@dataclass(frozen=True)
class TestResult:
    """The SOH that a capacity test measured."""

    time_s: float
    soh_percent: float
    sd_points: float
    id: str = ""

    @property
    def interval_percent(self) -> tuple[float, float]:
        """The 90 % interval."""
        return self.soh_percent - Z_90 * self.sd_points, self.soh_percent + Z_90 * self.sd_points


class Contradiction(NamedTuple):
    """What a test disagrees with: an SOH, its range, the earlier test that gave it if one did, and a sentence."""

    soh_percent: float
    interval_percent: tuple[float, float]
    tests: list[str]
    message: str


def against_test(measured: TestResult, earlier: TestResult, expected: Health | Declined) -> Contradiction | None:
    """A change since the earlier test that neither ageing explains nor the charges have mostly shown."""
    change = measured.soh_percent - earlier.soh_percent
    ageing = AGEING_POINTS_A_YEAR * (measured.time_s - earlier.time_s) / YEAR_S
    scatter = 3 * math.hypot(measured.sd_points, earlier.sd_points)
    if abs(change) <= scatter + (min(ageing, RECOVERY_POINTS) if change > 0 else ageing):
        return None
    if isinstance(expected, Health) and abs(measured.soh_percent - expected.soh_percent) < abs(change) / 2:
        return None
    gave = f"that of {iso(earlier.time_s)[:10]} gave {format_soh(earlier.soh_percent)} %"
    message = f"{_gives(measured)}, but {gave}. Ageing does not explain the difference."
    interval = expected.interval_percent if isinstance(expected, Health) else earlier.interval_percent
    return Contradiction(earlier.soh_percent, interval, [earlier.id], message)


def against_health(
    measured: TestResult, capacity_ah: float, latest: Health | Declined, expected: Health | Declined
) -> Contradiction | None:
    """A test well outside the `latest` interval. Tests are the best evidence, so only a clear case counts.

    The time since the latest evidence explains a fall as far as `expected` allows for it, unless the number entered
    is the latest SOH itself. It explains no rise.
    """
    if isinstance(latest, Declined):
        return None
    (low, high), (lowest, highest) = measured.interval_percent, latest.interval_percent
    is_percent = abs(capacity_ah - latest.soh_percent) <= PERCENT_AS_AH_POINTS
    if not is_percent:
        lowest = expected.interval_percent[0] if isinstance(expected, Health) else 0
    if max(lowest - high, low - highest) <= MARGIN_POINTS:
        return None
    message = f"{_gives(measured)}, but the other evidence gave {format_soh(latest.soh_percent)} %."
    hint = " The SOH in percent may have been entered as Ah." * is_percent
    return Contradiction(latest.soh_percent, latest.interval_percent, [], message + hint)


def against_later(measured: TestResult, capacity_ah: float, later: Health, time_s: float) -> Contradiction | None:
    """A test well outside the interval that the charges after it give at `time_s`, with ageing added back."""
    low, high = later.interval_percent
    high += AGEING_POINTS_A_YEAR * (time_s - measured.time_s) / YEAR_S
    return against_health(measured, capacity_ah, replace(later, interval_percent=(low, high)), later)


def _gives(measured: TestResult) -> str:
    return f"{named(measured.time_s)} gives an SOH of {format_soh(measured.soh_percent)} %"


def named(time_s: float) -> str:
    """The words for a capacity test in a message."""
    return f"the capacity test of {iso(time_s)[:10]}"


def widened(health: Health | Declined, flags: Mapping[str, Flag]) -> Health | Declined:
    """The health with an interval that holds both sides of each unconfirmed test. No forecast could hold both."""
    ends = [end for flag in flags.values() for side in flag.intervals for end in side]
    if isinstance(health, Declined) or not ends:
        return health
    ends += health.interval_percent
    text = f"{health.basis_text} An unconfirmed test contradicts the other evidence, so the interval holds both."
    return replace(health, interval_percent=(min(ends), max(ends)), basis_text=text, forecast=None)


def flag_fields(flags: Mapping[str, Flag]) -> dict[str, Any]:
    """The flags' part of a `health` message."""
    listed = [{"calibration": name, "state": flag.state, "message": flag.message} for name, flag in flags.items()]
    return {"flagged_calibrations": listed}


def published_flags(health: Mapping[str, Any] | None) -> dict[str, Mapping[str, str]]:
    """The flags of a `health` message, by their tests' ids. One of an earlier version has none."""
    return {flag["calibration"]: flag for flag in (health or {}).get("flagged_calibrations") or ()}


def advice(flag: Mapping[str, str]) -> str:
    """A flag's message, with what to do about it."""
    return flag["message"] + " Confirm, correct or withdraw the test." * (flag["state"] == UNCONFIRMED)
