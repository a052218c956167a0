"""When a capacity test contradicts the other evidence, and what the health says while it is flagged for that."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from soh_gateway.core.times import DAY_S, iso
from soh_gateway.core.values import Battery, Calibration, Declined, Health
from soh_gateway.core.wording import format_soh

MARGIN_POINTS = 5.0  # between a test's interval and the expected one
AGEING_POINTS_A_YEAR = 20.0  # several times what a pack in service loses
RECOVERY_POINTS = 3.0  # what a pack may regain by rest or warmth
YEAR_S = 365.25 * DAY_S
UNCONFIRMED, SET_ASIDE, BEFORE_DATA = "unconfirmed", "set_aside", "before_data"

# By a test's id: its `state`, `time_s` and a `message`. One that is unconfirmed also has the two ranges of SOH that
# the interval `holds`, and the ids of the tests that it `contradicts`.
Flags: TypeAlias = Mapping[str, Mapping[str, Any]]


class Tested(NamedTuple):
    """The result of an earlier test."""

    time_s: float
    soh_percent: float
    sd_points: float
    id: str = ""


class Contradiction(NamedTuple):
    """What a test disagrees with: an SOH, the earlier test that gave it if one did, and a sentence for people."""

    soh_percent: float
    tests: list[str]
    message: str


def contradiction(
    test: Calibration, battery: Battery, expected: Health | Declined, earlier: Tested | None
) -> Contradiction | None:
    """Tests are the best evidence, so only one that clearly cannot fit `expected` or the `earlier` test counts."""
    measured = test.estimate(battery)
    soh, (low, high) = measured.soh_percent, measured.interval_percent
    gives = f"{named(test.time_s)} gives an SOH of {format_soh(soh)} %"
    if earlier:
        change = soh - earlier.soh_percent
        ageing = AGEING_POINTS_A_YEAR * (test.time_s - earlier.time_s) / YEAR_S
        scatter = 3 * math.hypot(measured.sd_points, earlier.sd_points)
        allowed = scatter + (min(ageing, RECOVERY_POINTS) if change > 0 else ageing)
        is_foreseen = isinstance(expected, Health) and abs(soh - expected.soh_percent) < abs(change) / 2
        if abs(change) > allowed and not is_foreseen:
            gave = f"that of {iso(earlier.time_s)[:10]} gave {format_soh(earlier.soh_percent)} %"
            message = f"{gives}, but {gave}. Ageing does not explain the difference."
            return Contradiction(earlier.soh_percent, [earlier.id], message)
    if isinstance(expected, Declined):
        return None
    lowest, highest = expected.interval_percent
    if max(lowest - high, low - highest) <= MARGIN_POINTS:
        return None
    hint = " The SOH in percent may have been entered as Ah." if lowest <= test.capacity_ah <= highest else ""
    message = f"{gives}, but {format_soh(expected.soh_percent)} % was expected from the evidence before it.{hint}"
    return Contradiction(expected.soh_percent, [], message)


def named(time_s: float) -> str:
    """A test, as people know it."""
    return f"the capacity test of {iso(time_s)[:10]}"


def widened(health: Health | Declined, flags: Flags) -> Health | Declined:
    """The health with an interval that holds both sides of each unconfirmed test. No forecast could hold both."""
    ends = [end for flag in flags.values() for side in flag.get("holds", ()) for end in side]
    if isinstance(health, Declined) or not ends:
        return health
    ends += health.interval_percent
    text = f"{health.basis_text} An unconfirmed test contradicts the other evidence, so the interval holds both."
    return replace(health, interval_percent=(min(ends), max(ends)), basis_text=text, forecast=None)


def flag_fields(flags: Flags) -> dict[str, Any]:
    """The flags' part of a `health` message."""
    listed = [{"calibration": name, "state": flag["state"], "message": flag["message"]} for name, flag in flags.items()]
    return {"flagged_calibrations": listed}


def published_flags(health: Mapping[str, Any] | None) -> dict[str, Mapping[str, str]]:
    """The flags of a `health` message, by their tests' ids. One of an earlier version has none."""
    return {flag["calibration"]: flag for flag in (health or {}).get("flagged_calibrations") or ()}


def advice(flag: Mapping[str, str]) -> str:
    """A flag's message, with what to do about it."""
    return flag["message"] + " Confirm, correct or withdraw the test." * (flag["state"] == UNCONFIRMED)
