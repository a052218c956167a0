import pytest

from soh_gateway.health.planner import MONTH_S, HealthStatus, Milestone, Request, Schedule, next_state, reason_to_ask

TESTED = Milestone(0, 20_000)


@pytest.mark.parametrize(
    ("months", "odometer_km", "reason"),
    [
        (5.9, 29_999, None),
        (6, 20_000, "due_time"),
        (1, 30_000, "due_distance"),
        (7, 40_000, "due_time"),
        (1, None, None),
    ],
)
def test_the_default_schedule(months, odometer_km, reason):
    assert reason_to_ask(Schedule(), Milestone(months * MONTH_S, odometer_km), TESTED, None, HealthStatus()) == reason


def test_zero_turns_a_schedule_off():
    assert reason_to_ask(Schedule(0, 0), Milestone(99 * MONTH_S, 1e6), TESTED, None, HealthStatus()) is None


def test_a_dismissal_only_puts_the_first_test_off():
    assert reason_to_ask(Schedule(), Milestone(MONTH_S, None), None, None, HealthStatus()) == "first_reference"
    assert reason_to_ask(Schedule(), Milestone(MONTH_S, None), None, TESTED, HealthStatus()) is None
    assert reason_to_ask(Schedule(), Milestone(6 * MONTH_S, None), None, TESTED, HealthStatus()) == "first_reference"


@pytest.mark.parametrize(
    ("asked", "reason", "just_calibrated", "state"),
    [
        ("due_distance", "due_time", False, "superseded"),
        ("due_time", "due_distance", False, "pending"),
        ("due_time", None, True, "fulfilled"),
        ("due_time", "due_time", True, "pending"),
        ("first_reference", "due_time", True, "fulfilled"),
    ],
)
def test_the_fate_of_a_request(asked, reason, just_calibrated, state):
    assert next_state(Request("r1", asked), reason, just_calibrated=just_calibrated) == state


@pytest.mark.parametrize(
    ("months", "known", "reason"),
    [
        (7, HealthStatus(3.9), None),
        (7, HealthStatus(4.1), "due_time"),
        (2, HealthStatus(12), None),
        (3, HealthStatus(12), "interval_too_wide"),
        (1, HealthStatus(3, {"estimators_disagree": 99}), "estimators_disagree"),
        (1, HealthStatus(3, {"estimators_disagree": 99, "battery_changed": 9}), "battery_changed"),
        (1, HealthStatus(3, {"estimators_disagree": -99}), None),
    ],
)
def test_a_test_is_asked_for_only_when_it_pays(months, known, reason):
    assert reason_to_ask(Schedule(), Milestone(months * MONTH_S, None), TESTED, None, known) == reason


def test_a_request_stays_when_its_reason_passes():
    assert next_state(Request("r1", "interval_too_wide"), None, just_calibrated=False) == "pending"
