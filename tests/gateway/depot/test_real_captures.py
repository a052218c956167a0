"""Real vehicles at a `[[bay]]` of the daemon. The captures are short, so a charge counts from 5 s."""

import numpy as np
import pytest

from soh_gateway import Frames
from soh_gateway.sources.logs.canlog import open_log
from support.depots import PLUGINS, write_depot

LFP, NMC = "gbt27930/lfp-152ah-dc-charge.log", "gbt27930/nmc-77ah-dc-charge-zlg.txt"
LEAF_62, LEAF_40 = "chademo/leaf-ze1-62kwh-dc-charge.csv", "chademo/leaf-ze1-dc-charge.candump"
VEHICLES = """id,vin,nominal_ah,chemistry,cells_in_series
lfp,LTEST00000FAKE001,152,lfp,114
nmc,,77.4,nmc,88
leaf-62,,176,nmc,96
leaf-40,,115,nmc,96
"""


class Bay:
    """A daemon with one bay, in simulated time."""

    def __init__(self, rig, captures, protocol):
        self.rig, self._captures, self._protocol = rig, captures, PLUGINS.get("protocol", protocol)
        keys = f'protocol = "{protocol}"\ncan = {{ interface = "virtual", channel = "simulated" }}'
        more, depot = "[sessions]\nmin_duration_s = 5", 'vehicles = "vehicles.csv"\nmodels = []'
        rig.config = write_depot(rig.folder, bays={"bay": keys}, depot=depot, more=more)
        (rig.folder / "vehicles.csv").write_text(VEHICLES)
        rig.start()

    def plug_in(self, *names):
        """The vehicles come 20 s after each other, and their frames reach the daemon every 9 s."""
        end_s = float(self.rig.times[0])
        for name in names:
            blocks = open_log(self._captures / name, self._protocol, [], None).frames(0, in_order=True)
            rows = [(one.time_s[row], one.can_id[row], one.payload(row)) for one in blocks for row in range(len(one))]
            frames = Frames.of([(end_s + 20 + time_s - rows[0][0], *rest) for time_s, *rest in rows])
            parts = [frames.take(frames.time_s // 9 == period) for period in np.unique(frames.time_s // 9)]
            self.rig.call("play", [(float(part.time_s[-1]), part) for part in parts])
            end_s = float(frames.time_s[-1])
        self.rig.call("play", [(end_s + 100, Frames.of([]))])
        self.rig.until(lambda: self.rig.call("has_played"))
        return self.rig.status()

    def assign(self, name, **arguments):
        assert self.rig.ask({"id": name, "command": "assign", "battery": name, **arguments})["outcome"]["ok"]


@pytest.mark.parametrize(
    ("protocol", "vehicles", "charge_ah", "soc_percent"),
    [
        ("gbt27930", {LFP: "lfp", NMC: "nmc"}, [0.173, 0.197], [77, 67]),
        ("chademo", {LEAF_62: "leaf-62", LEAF_40: "leaf-40"}, [1.095, 0.586], [56, 72]),
    ],
)
def test_two_vehicles_in_a_row_each_get_their_own_charge(rig, real_data, protocol, vehicles, charge_ah, soc_percent):
    bay = Bay(rig, real_data / "can", protocol)
    waiting = bay.plug_in(*vehicles)["unassigned"]["latest"]
    assert {one["unassigned"]["code"] for one in waiting} == {"no_vin"}
    for one, name in zip(waiting, [name for name in reversed(vehicles.values()) if name != "lfp"], strict=True):
        bay.assign(name, session=one["session"])
    assert rig.status()["unassigned"]["count"] == 0
    sessions = {one["battery"]: one for one in rig.sent("session")}
    for name, ah, soc in zip(vehicles.values(), charge_ah, soc_percent, strict=True):
        assert sessions[name]["charge_ah"] == pytest.approx(ah, abs=0.002)
        assert sessions[name]["soc_start_percent"] == pytest.approx(soc, abs=1)
        assert (sessions[name]["gaps"], sessions[name]["soh_percent"]) == (0, None)
    assert not rig.sent("alert")


def test_a_wrong_announcement_is_shown_by_the_vin_or_else_by_the_rating(rig, real_data):
    bay = Bay(rig, real_data / "can", "gbt27930")
    for wrong, capture in (("nmc", LFP), ("leaf-40", NMC)):
        rig.pass_time(10)
        bay.assign(wrong, bay="bay")
        bay.plug_in(capture)
    assert [one["battery"] for one in rig.sent("session")] == ["lfp", "leaf-40"]
    assert len(rig.alerts("assignment_ignored")) == 1
    assert any("77.4 Ah" in message for message in rig.alerts("setup_mistake"))
