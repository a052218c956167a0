import pytest

from soh_gateway.api.times import DAY_S
from support.depots import chademo, gbt, vin
from support.packs import START_S as T

VAN = '[[vehicle]]\nid = "van"\nnominal_ah = 100'


def test_a_vin_gives_the_charge_to_its_vehicle_and_any_other_charge_to_nobody(yard):
    yard.hear("left", gbt(T, vin(0), capacity_ah=85))
    yard.hear("left", gbt(T + 3600, vin(77), capacity_ah=70))
    yard.hear("left", gbt(T + 7200, capacity_ah=70))
    assert yard.owners() == ["bus-0", None, None]
    assert [(one["vin"], one["unassigned"]["code"]) for one in yard.under("left/session")] == [
        (vin(77), "vin_unknown"), (None, "no_vin"),
    ]  # fmt: skip
    (health,) = (payload for name, payload in yard.messages if name.endswith("health"))
    assert (health["battery"], health["soh_percent"]) == ("bus-0", pytest.approx(85, abs=1.5))


@pytest.mark.parametrize("pause_s", [10, 50, 300])
@pytest.mark.parametrize("cut", [0.0, 0.37, 0.5, 0.51])
def test_vehicles_that_follow_each_other_closely_stay_apart(yard, pause_s, cut):
    frames = gbt(T, vin(0), seconds=600) + gbt(T + 600 + pause_s, seconds=600, soc=39)  # the SOC even fits
    if first := frames[: int(cut * len(frames))]:
        yard.hear("left", first, leaves=False)
    yard.hear("left", frames[len(first) :])
    assert yard.owners() == ["bus-0", None]
    assert yard.under("bus-0/session")[0]["charge_ah"] == pytest.approx(100 / 6, abs=0.01)


def test_without_a_greeting_the_soc_shows_that_another_vehicle_has_come(yard):
    yard.hear("left", gbt(T, vin(0)) + gbt(T + 1830, greets=False))
    yard.hear("fast", chademo(T + 5000) + chademo(T + 6830))
    assert yard.owners() == ["bus-0", None, None, None]


@pytest.mark.parametrize("has_soc", [True, False])
def test_the_next_vehicles_rows_before_its_current_do_not_lengthen_a_charge_that_broke_off(yard, has_soc):
    waiting = [
        frame for frame in chademo(T + 620, amperes=0, soc=70, seconds=8, step_s=1) if has_soc or frame[1] != 0x102
    ]
    yard.hear("fast", chademo(T, seconds=600) + waiting + chademo(T + 629, seconds=600, soc=70))
    first, _ = yard.under("fast/session")
    assert (first["charge_ah"], first["soc_end_percent"]) == (pytest.approx(100 / 6, abs=0.01), 38)


def test_a_restart_keeps_the_vehicle_but_a_long_one_does_not(yard):
    for start_s, missed in ((T, 1), (T + DAY_S, 10)):
        frames = gbt(start_s, vin(0))
        yard.hear("left", [frame for frame in frames if frame[0] <= start_s + 800], leaves=False)
        yard.restart()
        yard.hear("left", [frame for frame in frames if frame[0] > start_s + 800 + 20 * missed])
    assert yard.owners() == ["bus-0", "bus-0", None]
    assert yard.under("bus-0/session")[0]["charge_ah"] == pytest.approx(50, abs=0.01)


def test_assign_before_during_and_after_a_charge(yard):
    assert yard.assign("bus-0", bay="fast") is None
    yard.hear("fast", chademo(T + 600))
    yard.hear("fast", chademo(T + 2700))  # the announcement is used up
    frames = chademo(T + 9000)
    yard.hear("fast", frames[:90], leaves=False)
    assert yard.assign("bus-1", bay="fast") is None
    yard.hear("fast", frames[90:])
    yard.hear("fast", chademo(T + 20_000))
    assert yard.owners() == ["bus-0", None, "bus-1", None]
    first, _ = yard.under("fast/session")
    assert yard.assign("bus-2", session=first["session"]) is None
    assert yard.assign("bus-0", T + 20_500, bay="fast") is None
    assert yard.owners() == ["bus-0", "bus-2", "bus-1", "bus-0"]
    assert yard.gateway.summary()["batteries"][0]["identity"] == {}
    yard.hear("left", gbt(T + DAY_S, vin(0)))
    assert yard.gateway.summary()["batteries"][0]["identity"] == {"vin": f"{vin(0)} (in 1 of 3 charges)"}
    (again,) = yard.under("bus-2/session")
    assert again["session"] == first["session"] and again["id"] != first["id"]
    assert again["soh_percent"] == pytest.approx(90, abs=1.5)


def test_an_announcement_lapses_and_a_failed_visit_uses_it_up(yard):
    yard.assign("bus-0", bay="fast")
    yard.hear("fast", chademo(T + 1900))
    yard.assign("bus-0", bay="fast")
    yard.hear("fast", chademo(T + 4000, seconds=40) + chademo(T + 4300))
    assert yard.owners() == [None, None]


def test_reassigning_leaves_both_histories_as_if_it_had_been_right_at_once(new_yard):
    right, mended = (new_yard(bays={"fast": 'protocol = "chademo"'}, vehicles=2) for _ in range(2))
    for day, number in enumerate([0, 1, 1, 0, 1]):
        for yard in (right, mended):
            yard.hear("fast", chademo(T + day * DAY_S, capacity_ah=[95, 82][number]))
            yard.assign(f"bus-{0 if yard is mended and day == 2 else number}", T + day * DAY_S + 60, bay="fast")
    assert mended.figures("bus-0") != right.figures("bus-0")
    assert mended.assign("bus-1", session=mended.under("fast/session")[2]["session"]) is None
    assert [mended.figures(bus) for bus in ("bus-0", "bus-1")] == [right.figures(bus) for bus in ("bus-0", "bus-1")]
    assert mended.under("bus-1/health")[-1]["session"] == mended.under("fast/session")[4]["session"]


def test_a_history_that_loses_its_only_charge_has_no_figure(yard):
    yard.hear("left", gbt(T, vin(0)))
    assert yard.assign(None, session=yard.under("bus-0/session")[0]["session"]) is None
    yard.restart()
    assert (yard.owners(), yard.figures("bus-0")["soh_percent"]) == ([None], None)
    assert yard.under("left/session")[0]["unassigned"]["code"] == "nobody"


def test_a_vin_holds_against_an_assignment_unless_that_is_confirmed(yard):
    yard.assign("bus-1", bay="left")
    yard.hear("left", gbt(T + 60, vin(0)))
    yard.restart()
    assert [alert["kind"] for alert in yard.under("left/alert")] == ["assignment_ignored"]
    session = yard.under("bus-0/session")[0]["session"]
    assert "which is bus-0's" in yard.assign("bus-1", session=session)
    assert yard.owners() == ["bus-0"]
    assert yard.assign("bus-1", session=session, confirm=True) is None
    yard.restart()
    assert yard.owners() == ["bus-1"]


@pytest.mark.parametrize("leaves", [True, False])
def test_an_unlisted_vin_also_holds_against_an_assignment_and_that_is_told_once(yard, leaves):
    yard.assign("bus-1", bay="left")
    yard.hear(
        "left", gbt(T + 60, vin(77)) + gbt(T + 1880, amperes=0, soc=75, seconds=1000, greets=False), leaves=leaves
    )
    yard.bays["left"].feed([], T + 9000)
    yard.bays["left"].save()
    yard.restart()
    (alert,) = yard.under("left/alert")
    assert alert["kind"] == "assignment_ignored" and f"bus-1's, but has the VIN {vin(77)}" in alert["message"]
    (waiting,) = yard.gateway.summary()["unassigned"]["latest"]
    assert (waiting["vin"], waiting["unassigned"]["code"]) == (vin(77), "vin_unknown")


def test_a_vehicle_that_gives_another_rating_than_the_list_is_flagged(new_yard):
    yard = new_yard(bays={"left": 'protocol = "gbt27930"'}, vehicles=1, more=VAN.replace("100", "140"))
    yard.hear("left", gbt(T, vin(0)))
    yard.assign("van", bay="left")
    yard.hear("left", gbt(T + 2000))
    (alert,) = (one for one in yard.under("van/alert") if one["kind"] == "setup_mistake")
    assert alert["setting"] == "nominal_ah" and "100 Ah" in alert["message"]
    assert not yard.under("bus-0/alert")


def test_a_vehicle_cannot_be_at_two_bays_at_once(yard):
    for bay in ("left", "right"):  # two cables, each with half the current
        yard.hear(bay, gbt(T, vin(0), amperes=50, capacity_ah=45))
    assert (yard.owners(), yard.figures("bus-0")["soh_percent"]) == ([None, None], None)
    assert yard.under("left/session")[0]["unassigned"]["code"] == "overlap"
    yard.hear("fast", chademo(T + DAY_S))
    yard.hear("left", gbt(T + DAY_S, vin(1)))
    assert "bus-1 was at left at that time" in yard.assign("bus-1", T + DAY_S + 60, bay="fast")
    assert yard.owners()[2:] == [None, "bus-1"]


def test_earlier_charges_follow_the_vehicle_list(yard):
    yard.hear("left", gbt(T, vin(8)))
    yard.hear("left", gbt(T + DAY_S, vin(0)))
    yard.hear("left", gbt(T + 2 * DAY_S, vin(2)))
    yard.path.with_name("vehicles.csv").write_text(
        f"id,vin,nominal_ah\nnew,{vin(8)},200\nbus-1,{vin(0)},100\nbus-0,,100"
    )
    yard.restart()
    assert yard.owners() == ["new", "bus-1", "bus-2"], "a vehicle that has left keeps its history"
    assert yard.figures("new")["soh_percent"] == pytest.approx(45, abs=1.5)
    assert yard.figures("bus-0")["soh_percent"] is None


@pytest.mark.parametrize(
    ("battery", "arguments", "error"),
    [
        ("bus-9", {"bay": "left"}, "no vehicle 'bus-9'"),
        ("bus-0", {"bay": "lef"}, "Did you mean 'left'"),
        ("bus-0", {"session": "7"}, "no charge of a bay has the id '7'"),
        ("bus-0", {}, "a session or a bay"),
        ("bus-0", {"bay": "left", "session": "7"}, "not both"),
        ("bus-0", {"bay": 7}, "bay must be text"),
    ],
)
def test_a_bad_assignment_is_refused(yard, battery, arguments, error):
    assert error in yard.assign(battery, **arguments)
