import pytest

from soh_gateway.core.planner import MONTH_S, Milestone, Request, Schedule, fate, reason_to_ask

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
    assert reason_to_ask(Schedule(), Milestone(months * MONTH_S, odometer_km), TESTED, None) == reason


def test_zero_turns_a_schedule_off():
    assert reason_to_ask(Schedule(0, 0), Milestone(99 * MONTH_S, 1e6), TESTED, None) is None


def test_a_dismissal_only_puts_the_first_test_off():
    assert reason_to_ask(Schedule(), Milestone(MONTH_S, None), None, None) == "first_reference"
    assert reason_to_ask(Schedule(), Milestone(MONTH_S, None), None, TESTED) is None
    assert reason_to_ask(Schedule(), Milestone(6 * MONTH_S, None), None, TESTED) == "first_reference"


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
    assert fate(Request("r1", asked), reason, just_calibrated=just_calibrated) == state
