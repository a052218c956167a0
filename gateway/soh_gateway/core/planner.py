"""When to ask for a capacity test.

The schedule follows She et al., "Offline and Online Blended Machine Learning for Lithium-Ion Battery
Health State Estimation": a test at regular maintenance, every six months or 10,000 km.
"""

from dataclasses import dataclass

from soh_gateway.core.times import DAY_S

MONTH_S = 365.25 * DAY_S / 12

PROCEDURE = (
    "Measure the capacity with the pack between 15 and 30 °C. "
    "1. Charge until the charger stops by itself, then leave the pack for an hour. "
    "2. Discharge steadily, over three hours or more, until the BMS stops it, and count the ampere-hours. "
    "3. Charge again at once. "
    "4. Enter the count with 'soh-gateway calibrate BATTERY --capacity-ah X' or the MQTT command 'calibrate'."
)


@dataclass(frozen=True)
class Schedule:
    """The `[calibration]` table of the configuration. Zero turns a schedule off."""

    every_months: float = 6
    every_km: float = 10_000


@dataclass(frozen=True)
class Milestone:
    """A moment in a battery's life."""

    time_s: float
    odometer_km: float | None


@dataclass(frozen=True)
class Request:
    """A request for a capacity test."""

    id: str
    reason: str
    state: str = "pending"


def reason_to_ask(
    schedule: Schedule, now: Milestone, calibrated: Milestone | None, dismissed: Milestone | None
) -> str | None:
    """Why a test is due now, if it is. A dismissal puts the next request off as a test would."""
    answers = [milestone for milestone in (calibrated, dismissed) if milestone]
    if not answers:
        return "first_reference"
    since = max(answers, key=lambda milestone: milestone.time_s)
    due = None
    if schedule.every_months and now.time_s - since.time_s >= schedule.every_months * MONTH_S:
        due = "due_time"
    elif schedule.every_km and now.odometer_km is not None and since.odometer_km is not None:
        due = "due_distance" if now.odometer_km - since.odometer_km >= schedule.every_km else None
    return "first_reference" if due and not calibrated else due


_BY_URGENCY = ("first_reference", "due_time", "due_distance")


def fate(request: Request, reason: str | None, *, just_calibrated: bool) -> str:
    """The next state of an open request, given the reason to ask now.

    A test so old that the same reason still holds does not fulfil it.
    """
    if reason == request.reason:
        return "pending"
    if just_calibrated:
        return "fulfilled"
    more_urgent = reason is not None and _BY_URGENCY.index(reason) < _BY_URGENCY.index(request.reason)
    return "superseded" if more_urgent else "pending"
