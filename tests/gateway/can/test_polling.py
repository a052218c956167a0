from itertools import pairwise

import numpy as np
import pytest

from soh_gateway import Bits, Broadcast, Plugins, Poll, Samples, Signal
from soh_gateway.api.values import PollRules
from soh_gateway.can.polling import ANSWER_S, SPACING_S, Poller

LIVE, SLOW = Poll(0x700, b"\x01"), Poll(0x700, b"\x02", 60, isotp_reply_id=0x708)
HOUR_S = 3600


def poller(stationary=False, **rules):
    protocol = Broadcast("asked", [Signal("current_a", 0x708, Bits(1), signed=True)], stationary=stationary)
    protocol.polls = (LIVE, SLOW)
    return Poller(protocol, PollRules(**rules), 100)


def requests(asking, seconds, amperes=lambda now_s: 0, awake=lambda now_s, asked_s: False):
    """The times of the requests to a vehicle that answers each, and has other traffic while it is `awake`."""
    sent = []
    for now_s in np.arange(0, seconds, SPACING_S):
        if awake(now_s, sent[-1][0] if sent else 0):
            asking.hear((now_s, 0x123, b""))
        if request := asking.request(now_s):
            sent.append((now_s, request.data))
            asking.hear((now_s + 0.01, 0x708, b"\1\0"))
            asking.note(Samples(np.array([now_s]), {"current_a": np.array([amperes(now_s)], float)}))
    return [now_s for now_s, data in sent if data == LIVE.data], [now_s for now_s, data in sent if data == SLOW.data]


def test_it_asks_at_its_rates_while_current_flows_and_then_stops():
    live, slow = requests(poller(), HOUR_S, lambda now_s: 30 * (now_s < 600))
    assert min(np.diff(live)) >= 2 and min(np.diff(slow)) >= 60
    assert min(np.diff(sorted(live + slow))) >= SPACING_S
    assert len(live) > 300 and 700 < max(live + slow) < 725


def test_a_vehicle_that_each_request_keeps_awake_still_falls_asleep():
    live, _ = requests(poller(), 4 * HOUR_S, awake=lambda now_s, asked_s: now_s - asked_s < 20 * 60)
    assert max(live) < HOUR_S


def test_neither_an_awake_vehicles_own_draw_nor_a_heartbeat_keeps_it_asking():
    for amperes, awake in ((lambda _: -3, lambda *_: True), (lambda _: 0, lambda now_s, _: now_s % 60 == 0)):
        assert max(np.diff(requests(poller(), 3 * HOUR_S, amperes, awake)[0])) >= HOUR_S


def test_it_begins_again_when_the_vehicle_wakes_by_itself():
    live, _ = requests(poller(), HOUR_S, awake=lambda now_s, _: 2000 <= now_s < 2010)
    assert [later for earlier, later in pairwise(live) if later - earlier > 3] == [2000]


def test_a_charge_that_begins_while_the_vehicle_stays_awake_is_found():
    live, _ = requests(poller(), HOUR_S, lambda now_s: 30 * (now_s > 400), lambda *_: True)
    assert sum(now_s > 500 for now_s in live) > 1500


def test_a_silent_bus_is_asked_only_if_that_is_configured():
    live, _ = requests(poller(silent_minutes=30), 2 * HOUR_S)
    assert len([now_s for now_s in live if now_s > 200]) == 3


def test_a_stationary_pack_is_always_asked():
    assert max(requests(poller(stationary=True), HOUR_S)[0]) > HOUR_S - 3


def test_flow_control_follows_only_our_own_request():
    asking, first_frame = poller(), bytes([0x10, 0x3E])
    assert asking.hear((0, 0x708, first_frame)) is None
    assert [asking.request(now_s).data for now_s in (1, 1.5)] == [LIVE.data, SLOW.data]
    assert asking.hear((1.6, 0x708, first_frame)).data[0] == 0x30
    assert asking.hear((1.7, 0x708, first_frame)) is None


def leaf_requests(reply, until_s=3):
    """The times of the requests to a Leaf. `reply` has the frames that follow the first, each with its time."""
    asking, sent = Poller(Plugins().get("protocol", "leaf"), PollRules(), 100), []
    for step in range(100 * until_s):
        for time_s, data in reply:
            if round(100 * time_s) == step:
                asking.hear((time_s, 0x7BB, data))
        if asking.request(step / 100):
            sent.append(step / 100)
    return sent


def cell_reply(frame_s, frames=29):
    """The 198 bytes of a Leaf's cell voltages."""
    later = [(0.02 + frame_s * number, bytes([0x20 + number % 16]) + bytes(7)) for number in range(1, frames)]
    return [(0.02, b"\x10\xc6" + bytes(6)), *later]


@pytest.mark.parametrize(
    ("reply", "next_s"),
    [
        (cell_reply(0.01), 0.3),
        (cell_reply(0.05), 1.42),
        (cell_reply(0.01, frames=10), 0.11 + ANSWER_S),
        ([], ANSWER_S),
        ([(0.02, b"\x03\x7f\x21\x12")], SPACING_S),
        ([(0.02, b"\x03\x7f\x21\x78"), (0.6, b"\x03\x61\x01\x00")], 0.6),
    ],
    ids=["whole", "slow", "broken off", "none", "refused", "pending"],
)
def test_the_next_request_waits_for_the_end_of_a_reply_or_its_timeout(reply, next_s):
    assert leaf_requests(reply)[1] == pytest.approx(next_s, abs=0.015)
