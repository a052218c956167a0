"""Many simulated gateways in one process, each with the daemon's own outbox, MQTT session and connection.

What they publish is a copy of one simulated pack's messages. The process takes an order a line on standard input,
and answers each with a line: the ids of the messages that it made.
"""

import json
import logging
import random
import sys
import time
from pathlib import Path
from queue import SimpleQueue

from sqlite_utils import Database

from soh_gateway.api.values import Battery
from soh_gateway.config import BatteryConfig, Config
from soh_gateway.config.address import Address
from soh_gateway.daemon.clock import DataClock
from soh_gateway.daemon.mqtt_session import MqttSession
from soh_gateway.messages.payloads import Fields, battery_message
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.pipeline.rollout import Rollout
from soh_gateway.plugins.registry import Plugins
from soh_gateway.store.clocks import recorded_clock
from soh_gateway.store.schema import migrations

BATTERY = "traction"
_PACK = BatteryConfig(Battery(BATTERY, 100), models=())
_BUSES = {BATTERY: "alive"}


class Simulated:
    """A gateway whose database is in memory. It is put on `due` whenever it has work."""

    def __init__(
        self, name: str, broker: Address, blank: Database, plugins: Plugins, due: "SimpleQueue[Simulated]"
    ) -> None:
        db = Database(memory=True, execute_plugins=False)
        blank.conn.backup(db.conn)
        self.name = name
        self.gateway = Gateway(db, Config(name, Path(), (_PACK,), broker), plugins)
        clock = DataClock(recorded_clock(db), time.time())
        self.mqtt_session = MqttSession(
            self.gateway, broker, clock, _BUSES, lambda: due.put(self), Rollout(self.gateway)
        )

    def charge(self, bodies: dict[str, Fields]) -> list[str]:
        """Queues a `session` and a `health`."""
        ids, outbox, soh = [], self.gateway.outbox, round(random.Random(self.name).uniform(75, 99), 2)
        for level, body in bodies.items():
            fields = body | {"soh_percent": soh}
            message = battery_message(self.name, BATTERY, level, time.time(), outbox.last_seq() + 1, fields)
            outbox.add(message)
            ids.append(str((message.payload or {})["id"]))
        return ids

    def is_done(self) -> bool:
        """Whether it is connected, and the broker has acknowledged all."""
        return bool(self.mqtt_session.describe()["connected"]) and not self.gateway.outbox.backlog()


def main() -> None:
    """Arguments: the broker's URL, a file of message bodies, and the gateways' names."""
    logging.disable(logging.WARNING)
    url, path, *names = sys.argv[1:]
    bodies, plugins = json.loads(Path(path).read_text()), Plugins()
    blank = Database(memory=True, execute_plugins=False)
    migrations.apply(blank)
    due: SimpleQueue[Simulated] = SimpleQueue()
    crowd = [Simulated(name, Address.parse(url), blank, plugins, due) for name in names]
    for order in sys.stdin:
        ids = [name for one in crowd for name in one.charge(bodies)] if order.startswith("charge") else []
        for one in crowd:
            one.mqtt_session.step(_BUSES)
        while order.endswith("deliver\n") and not all(one.is_done() for one in crowd):
            time.sleep(0.02)
            for one in {due.get() for _ in range(due.qsize())}:
                one.mqtt_session.step(_BUSES)
        print(json.dumps(ids), flush=True)


if __name__ == "__main__":
    main()
