"""Decides when to ask for a capacity test, which takes a vehicle off the road for a day.

The schedule follows She et al., "Offline and Online Blended Machine Learning for Lithium-Ion Battery
Health State Estimation": a test at regular maintenance, every six months or 10,000 km.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated

from soh_gateway.api.times import DAY_S
from soh_gateway.api.values import Declined, Health

MONTH_S = 365.25 * DAY_S / 12
RESPITE_S = 3 * MONTH_S  # assumed: after a test or a dismissal, before a wide interval is a reason again
CLEAR_POINTS = 2.0  # assumed: by so much more a type must explain a pack to close a request than to keep it closed

_BY_URGENCY = (
    "battery_changed", "estimators_disagree", "first_reference", "interval_too_wide", "due_time", "due_distance",
)  # fmt: skip
_AS_DRIVER = (
    "A driver can do this, with the pack above 15 °C. 1. Run it down to 5 % or less, or until it warns that it is "
    "empty, and stop at a charger. 2. Leave it switched on, with every load off, for 10 minutes. 3. Charge to 100 %, "
    "with any charge limit off, until the charger stops by itself. The request then closes, or the gateway says why "
    "the attempt did not count. A workshop's test is surer. "
)
_IN_WORKSHOP = (
    "Measure the capacity with the pack between 15 and 30 °C. "
    "1. Charge until the charger stops by itself, then leave the pack for an hour. "
    "2. Discharge steadily, over three hours or more, until the BMS stops it, and count the ampere-hours. "
    "3. Charge again at once. "
    "4. Enter the count with 'soh-gateway calibrate BATTERY --capacity-ah X' or the MQTT command 'calibrate'."
)


@dataclass(frozen=True)
class Schedule:
    """The `[calibration]` table of the configuration. Widths are of the 90 % interval."""

    every_months: Annotated[float, (0, 1200), "when a test is due; 0 turns it off"] = 6
    every_km: Annotated[float, (0, 1e7), "likewise, by distance"] = 10_000
    narrow_points: Annotated[float, (0, 100), "an interval this narrow [puts a test off](health.md#requests)"] = 4
    wide_points: Annotated[float, (0, 100), "a wider interval asks for a test; 0 turns it off"] = 10


@dataclass(frozen=True)
class Milestone:
    """A moment in a battery's life."""

    time_s: float
    odometer_km: float | None


@dataclass(frozen=True)
class HealthStatus:
    """The width of the interval now, if there is an SOH, and when each reason for a capacity test arose."""

    width_points: float | None = None
    request_reasons: Mapping[str, float] = field(default_factory=dict)
    is_explained: bool = False  # by tests of other packs of its type


@dataclass(frozen=True)
class Request:
    """A request for a capacity test."""

    id: str
    reason: str
    state: str = "pending"


def procedure(*, voltage_can_judge: bool) -> str:
    """What to do about a request."""
    return _AS_DRIVER * voltage_can_judge + _IN_WORKSHOP


def is_explained(schedule: Schedule, health: Health | Declined, limit_percent: float, *, is_asked: bool) -> bool:
    """Whether the pack's type gives an interval that is not wide, and lies wholly above the limit."""
    if isinstance(health, Declined) or health.basis_kind != "pack_type":
        return False
    (low, high), margin = health.interval_percent, CLEAR_POINTS * is_asked
    return low > limit_percent + margin and high - low <= (schedule.wide_points or math.inf) - margin / 2


def reason_to_ask(
    schedule: Schedule, now: Milestone, calibrated: Milestone | None, dismissed: Milestone | None, known: HealthStatus
) -> str | None:
    """Why a test is due now, if it is. A dismissal puts the next request off as a test would."""
    since = max(filter(None, (calibrated, dismissed)), key=lambda milestone: milestone.time_s, default=None)
    new_reasons = [
        reason for reason, began_s in known.request_reasons.items() if since is None or began_s > since.time_s
    ]
    if new_reasons:
        return min(new_reasons, key=_BY_URGENCY.index)
    if known.is_explained and not calibrated:
        return None
    if since is None:
        return "first_reference"
    due = _on_schedule(schedule, now, since)
    if not calibrated:
        return due and "first_reference"
    if known.width_points is None:
        return due
    if 0 < schedule.wide_points < known.width_points and now.time_s - since.time_s >= RESPITE_S:
        return "interval_too_wide"
    return None if known.width_points <= schedule.narrow_points else due


def _on_schedule(schedule: Schedule, now: Milestone, since: Milestone) -> str | None:
    if schedule.every_months and now.time_s - since.time_s >= schedule.every_months * MONTH_S:
        return "due_time"
    if schedule.every_km and now.odometer_km is not None and since.odometer_km is not None:
        return "due_distance" if now.odometer_km - since.odometer_km >= schedule.every_km else None
    return None


def next_state(request: Request, reason: str | None, *, just_calibrated: bool) -> str:
    """The next state of an open request, given the reason to ask now.

    It stays when its reason passes, so that a test already booked is not called off. A test so old that
    the same reason still holds does not fulfil it.
    """
    if reason == request.reason:
        return "pending"
    if just_calibrated:
        return "fulfilled"
    more_urgent = reason is not None and _BY_URGENCY.index(reason) < _BY_URGENCY.index(request.reason)
    return "superseded" if more_urgent else "pending"
