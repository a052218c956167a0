import csv
import io
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from soh_gateway.api.errors import InputError
from soh_gateway.api.times import parse_time
from soh_gateway.cli.fleet import read_gateways
from soh_gateway.fleet import views
from soh_gateway.fleet.ranking import rank
from soh_gateway.fleet.retained import RetainedMessages
from support.fleets import NOW, health, request, status

NOW_S = parse_time(NOW)


def ranked(*messages):
    picture = RetainedMessages()
    for topic, payload in messages:
        picture.add(topic, payload if isinstance(payload, bytes) else json.dumps(payload).encode())
    return rank(picture, NOW_S, 14)


def kinds(row):
    return [note["kind"] for note in row["attention"]]


def every_view(rows):
    views.write_sheet(sheet := io.StringIO(), rows)
    return "\n".join(views.table(rows)), sheet.getvalue(), views.page(rows, "mqtt://here", NOW_S)


def test_the_worst_comes_first_and_a_battery_without_a_figure_last():
    rows = ranked(*map(status, "abcd"), health("a", 91), health("b", None), health("c", 78), health("d", 104))
    assert [(row["gateway"], kinds(row)) for row in rows] == [
        ("c", ["below_threshold"]), ("a", []), ("d", []), ("b", []),
    ]  # fmt: skip


def test_the_higher_seq_wins_whichever_comes_first():
    for order in (1, -1):
        (row,) = ranked(status("a"), *[health("a", 95, seq=4), health("a", 90, seq=9)][::order])
        assert row["soh_percent"] == 90


def test_what_needs_attention_is_named():
    bays = [{"bay": "left", "bus": "failed"}]
    rows = ranked(
        *(status("asked"), health("asked", 90, pending_calibrations=["r1"]), request("asked", "r1", "due_time")),
        *(status("gone", "offline", time=None), health("gone", 91, time="2025-05-02T00:00:00Z")),
        *(status("idle"), health("idle", 92, time="2025-04-01T00:00:00Z")),
        *(status("changed", batteries=[]), health("changed", 93)),
        *(status("charger", batteries=[], bays=bays), status("sound-charger", batteries=[])),
        status("full", batteries=[], problems=[{"kind": "storage_failed", "message": "no space"}]),
    )
    assert {row["gateway"]: [note["message"] for note in row["attention"]] for row in rows} == {
        "asked": ["test requested: the last test was too long ago"],
        "gone": ["silent: offline, not known since when (newest data: 2025-05-02)"],
        "idle": ["no charge since 2025-04-01"],
        "changed": ["no longer in the gateway's configuration"],
        "full": ["no space"],
        "charger": ["the bus of left has failed"],
    }


def test_a_pack_is_compared_with_those_of_its_rating():
    slow = [health(f"slow{n}", 95, loss=loss, nominal_ah=300) for n, loss in enumerate([1, 1.1, 0.9, 1.2, 1.6, 3])]
    fast = [health(f"fast{n}", 95, loss=loss) for n, loss in enumerate([3, 3.3, 2.8, 3.1, 3.9])]
    flagged = [row for row in ranked(*slow, *fast) if row["ageing_faster"]]
    assert [(row["gateway"], row["peers_loss_points_per_year"]) for row in flagged] == [("slow5", 1.15)]
    assert not any(row["ageing_faster"] for row in ranked(*slow[2:])), "four are too few to tell"


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"\xff{", "not JSON"),
        (b"[" * 100_000, "not JSON"),
        (b'{"schema": 1, "soh_percent": 1e999}', "not JSON"),
        (b"[1]", "not a gateway's message"),
        (b" " * 300_000, "300,000 bytes"),
        (health("a", 90, schema=2)[1], "schema"),
        (health("b", 90)[1], "gateway is not the topic's"),
        (health("a", 90, soh_percent="90")[1], "soh_percent"),
        (health("a", 90, capacity_ah=10**400)[1], "capacity_ah"),
        (health("a", 90, pending_calibrations=["#"])[1], "pending_calibrations"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_gives_no_figure_and_spoils_no_other(payload, cause):
    good, bad = ranked(status("a"), ("a/traction/health", payload), status("b"), health("b", 90))
    assert (good["gateway"], kinds(good), bad["soh_percent"]) == ("b", [], None)
    assert cause in bad["attention"][0]["message"]


def test_text_from_the_broker_stays_text():
    text = "=1+1\x1b[2J<b>\u202e\ud800"
    fields = {"basis": {"kind": text, "text": text}, "pending_calibrations": ["r1"], "silent": True}
    rows = ranked(status("a"), health("a", 90, **fields), request("a", "r1", text), status("\x1b[2J"))
    table, sheet, html = every_view(rows)
    assert [(row["gateway"], row["silent"]) for row in rows] == [("a", False)]
    assert not set("\x1b\u202e\ud800") & set(table + sheet + html)
    (line,) = csv.DictReader(io.StringIO(sheet))
    assert line["basis"].startswith("'=1+1") and line["request_reason"].startswith("'=1+1")
    assert "<b>" not in html and "&lt;b&gt;" in html


ANY = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["kind", "battery", "bay"]), inner),
    max_leaves=3,
)


@given(ANY)
def test_no_value_in_any_field_breaks_a_view(value):
    messages = [status("a"), health("a", 90, loss=2, pending_calibrations=["r1"]), request("a", "r1", "due_time")]
    for topic, payload in messages:
        for key in payload:
            rows = ranked(*(dict(messages) | {topic: payload | {key: value}}).items(), health("b", 80))
            assert all("b" in view for view in every_view(rows))
            assert 80 in [row["soh_percent"] for row in json.loads(json.dumps(rows, allow_nan=False))]


@pytest.mark.parametrize(
    "content",
    [
        b"van-1\nvan-2",
        b"\xef\xbb\xbf# north\r\n van-1 \r\n\r\nvan-2 # r\xe9par\xe9\r\nvan-1\r\n",
        "van-1\r\nvan-2\r\n".encode("utf-16"),
        b'gateway,battery\n"van-1",traction\nvan-2,traction\n',
    ],
)
def test_a_list_of_gateways_is_read_however_it_was_saved(tmp_path, content):
    (path := tmp_path / "gateways").write_bytes(content)
    assert read_gateways(path) == ["van-1", "van-2"]


def test_a_list_cannot_hold_a_wildcard(tmp_path):
    (path := tmp_path / "gateways").write_text("van-1\n+\n")
    with pytest.raises(InputError, match="line 2"):
        read_gateways(path)


def test_a_battery_without_a_forecast_is_held_against_its_own_limit():
    rows = ranked(*map(status, "ab"), health("a", 75, end_of_life_percent=70), health("b", 85, end_of_life_percent=90))
    assert [[note["message"] for note in row["attention"]] for row in rows] == [[], ["below 90 %"]]


def test_only_an_orderly_stop_has_a_date():
    old = {"time": "2025-04-01T00:00:00Z"}
    rows = ranked(
        status("a", "offline"), health("a", 90, **old), status("b", "offline", time=None), health("b", 91, **old)
    )
    assert [row["attention"][0]["message"] for row in rows] == [
        "silent: offline since 2025-06-01",
        "silent: offline, not known since when (newest data: 2025-04-01)",
    ]


def test_a_replay_is_no_silent_gateway():
    rows = ranked(health("replay", 90), ("van/status", b"{"), health("van", 91))
    assert [(row["silent"], kinds(row)) for row in rows] == [(False, []), (True, ["silent", "unreadable"])]


def test_a_health_that_is_behind_needs_attention():
    assert kinds(*ranked(status("a"), health("a", 90, behind=True))) == ["behind"]


def test_codes_that_fleet_does_not_know_are_shown_as_words():
    fields = {"basis": {"kind": "lab_report", "text": ""}, "pending_calibrations": ["r1"]}
    table, sheet, html = every_view(ranked(status("a"), health("a", 90, **fields), request("a", "r1", "lease_ends")))
    assert all("lab report" in view and "test requested: lease ends" in view for view in (table, html))
    assert "lab_report" in sheet
