"""A bay has no rating, and gets those checks of its set-up that need none."""

import pytest

from soh_gateway.can.sampler import Sampler
from soh_gateway.sources.protocol_choice import Flipped
from support.depots import PLUGINS, chademo, gbt, vin
from support.packs import START_S


def test_a_current_of_the_wrong_sign_is_told_once_under_the_bays_topic(yard):
    for hours in (0, 2):
        yard._samplers["left"] = Sampler(Flipped(PLUGINS.get("protocol", "gbt27930")))
        yard.hear("left", gbt(START_S + 3600 * hours, vin(0)))
        yard.restart()
    (alert,) = yard.under("left/alert")
    assert (alert["kind"], alert["setting"], alert["battery"]) == ("setup_mistake", "current_a", None)
    assert "wrong sign" in alert["message"]


@pytest.mark.parametrize(("volts", "text"), [(38, "probably 380 V"), (0xFFFF, "unavailable")])
def test_a_voltage_that_cannot_be_right_is_told(yard, volts, text):
    frames = [
        (time_s, can_id, data[:1] + volts.to_bytes(2, "little") + data[3:] if can_id == 0x109 else data)
        for time_s, can_id, data in chademo(START_S, seconds=600)
    ]
    yard.hear("fast", frames)
    (alert,) = yard.under("fast/alert")
    assert alert["setting"] == "voltage_v"
    assert text in alert["message"]


def test_packs_of_any_size_raise_no_alert(yard):
    for number, (capacity_ah, amperes) in enumerate([(5, 5), (900, 250), (600, 2), (40, 60)]):
        yard.hear("fast", chademo(START_S + 1900 * number, capacity_ah=capacity_ah, amperes=amperes))
    assert yard.owners() == [None] * 4
    assert not yard.under("fast/alert")
