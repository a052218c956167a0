"""Simulated vehicles at a DC charger, and a depot's gateway on the data's own clock."""

import json
import math
import struct
from itertools import count

from soh_gateway import EXTENDED, Frames
from soh_gateway.api.times import iso
from soh_gateway.can.sampler import Sampler
from soh_gateway.config import load_config
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.pipeline.ingest import decode
from soh_gateway.pipeline.recorder import Recorder
from soh_gateway.plugins.registry import Plugins
from soh_gateway.store.clocks import next_clock, save_clock
from support.packs import START_S

PLUGINS = Plugins()


def vin(number):
    return f"LSIMULATED{number:07d}"


def _transported(time_s, pgn, message):
    packets = math.ceil(len(message) / 7)
    yield time_s, EXTENDED | 0x1CEC56F4, struct.pack("<BHBBHB", 0x10, len(message), packets, 0xFF, pgn, 0)
    for number in range(packets):
        yield time_s, EXTENDED | 0x1CEB56F4, bytes([number + 1]) + message[7 * number :][:7].ljust(7, b"\xff")


def _readings(start_s, seconds, amperes, capacity_ah, soc, step_s):
    for step in range(round(seconds / step_s) + 1):
        exact = soc + 100 * amperes * step * step_s / 3600 / capacity_ah
        yield start_s + step * step_s, 340 + 0.6 * exact, int(exact)


def gbt(start_s, vin=None, *, capacity_ah=90, soc=20, seconds=1800, amperes=100, step_s=20, greets=True):
    """The frames of one visit on GB/T 27930."""
    frames = []
    if greets:
        brm = b"\1\1\0\3" + struct.pack("<HH", 1000, 3800) + b"\xff" * 16 + (vin.encode() if vin else b"\xff" * 17)
        frames += [(start_s, EXTENDED | 0x182756F4, b"\0\x10"), *_transported(start_s, 0x0200, brm)]
    for time_s, volts, shown in _readings(start_s, seconds, amperes, capacity_ah, soc, step_s):
        bcs = struct.pack("<HHHBH", round(volts * 10), round(4000 - 10 * amperes), 0xFFF, shown, 0)
        frames += _transported(time_s, 0x1100, bcs)
    return frames


def chademo(start_s, *, capacity_ah=90, soc=20, seconds=1800, amperes=100, step_s=20):
    """The frames of one visit on CHAdeMO, which has no VIN."""
    frames = []
    for time_s, volts, shown in _readings(start_s, seconds, amperes, capacity_ah, soc, step_s):
        frames.append((time_s, 0x100, struct.pack("<4xHBx", 420, 100)))
        frames.append((time_s, 0x102, struct.pack("<6xBx", shown)))
        frames.append((time_s, 0x109, struct.pack("<xHB4x", round(volts), amperes)))
    return frames


def write_depot(folder, name="depot", *, bays=None, vehicles=0, depot="", more=""):
    """`bays` gives each one's keys. Of the buses of 100 Ah, each has the VIN of its number."""
    folder.mkdir(exist_ok=True)
    if vehicles:
        rows = "".join(f"bus-{number},{vin(number)},100\n" for number in range(vehicles))
        (folder / "vehicles.csv").write_text(f"id,vin,nominal_ah\n{rows}")
        depot += '\nvehicles = "vehicles.csv"'
    tables = "".join(f'[[bay]]\nid = "{bay}"\n{keys}\n' for bay, keys in (bays or {}).items())
    (path := folder / "config.toml").write_text(
        f'[gateway]\nid = "{name}"\nstate_dir = "state"\n{more}\n[depot]\n{depot}\n{tables}'
    )
    return path


class Yard:
    """A gateway without its daemon. `messages` has (levels below the gateway, payload)."""

    _ids = count()

    def __init__(self, db, path):
        self.db, self.path, self.now_s, self.messages = db, path, START_S, []
        self.clock = next_clock(db, "test", 0, 0)
        save_clock(db, self.clock)
        self.restart()

    def restart(self):
        self.config = config = load_config(self.path)
        self.gateway = Gateway(self.db, config, PLUGINS)
        self.gateway.listener = lambda one: self.messages.append((one.topic.split("/", 2)[2], one.payload))
        self._samplers = {bay.battery.id: Sampler(PLUGINS.get("protocol", bay.protocol)) for bay in config.bays}
        self.bays = {
            bay.battery.id: Recorder(
                self.db, bay.battery, config.sessions, PLUGINS.get("protocol", bay.protocol), self.clock
            )
            for bay in config.bays
        }
        self.gateway.catch_up(self.now_s)

    def hear(self, bay, frames, *, leaves=True):
        self.now_s = frames[-1][0] + 61 * leaves
        if self.bays[bay].feed(decode(self._samplers[bay], Frames.of(frames), by_second=True), self.now_s):
            self.bays[bay].save()
        self.gateway.catch_up(self.now_s)

    def assign(self, battery, time_s=None, **arguments):
        """The error, if there is one."""
        command = {"id": f"c{next(self._ids)}", "command": "assign", "battery": battery, **arguments}
        command |= {"time": iso(time_s)} if time_s else {}
        return self.gateway.command(json.dumps(command).encode(), self.now_s).error

    def under(self, levels):
        return [payload for name, payload in self.messages if name == levels]

    def owners(self):
        """Of each charge, by its start, as a subscriber last heard."""
        latest = {one["session"]: one for name, one in self.messages if name.endswith("/session")}
        return [one["battery"] for one in sorted(latest.values(), key=lambda one: (one["start"], one["source"]))]

    def figures(self, battery):
        health = self.under(f"{battery}/health")[-1]
        return {key: health[key] for key in ("soh_percent", "interval_percent", "basis")}
