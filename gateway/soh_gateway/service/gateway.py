"""What `run`, `replay`, `demo` and `calibrate` have in common: the batteries' analysts and the outbox."""

import copy
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

from sqlite_utils import Database

from soh_gateway.config import Config
from soh_gateway.core.errors import GatewayError
from soh_gateway.core.messages import gateway_message
from soh_gateway.core.values import Message
from soh_gateway.plugins.methods import GuardedMethods
from soh_gateway.plugins.registry import Plugins
from soh_gateway.service.analyst import Analyst
from soh_gateway.service.commands import LOCAL, Commands, Outcome
from soh_gateway.service.depot import Depot
from soh_gateway.store.outbox import Outbox
from soh_gateway.store.summary import summarise


class Gateway:
    """`faults` lists the models that could not be loaded."""

    def __init__(self, db: Database, config: Config, plugins: Plugins) -> None:
        self.db = db
        self.config = config
        self.plugins = plugins
        self.outbox = Outbox(db)
        self.faults: list[GatewayError] = []
        self.analysts: dict[str, Analyst] = {}
        self.listener: Callable[[Message], None] = lambda message: None
        self.guard = plugins.guard
        for entry in config.batteries:
            methods = GuardedMethods(plugins, self.guard, entry.battery, entry.tracker, entry.models)
            self.faults += methods.faults
            self.analysts[entry.battery.id] = Analyst(db, config.gateway, entry.battery, methods, config.schedule)
        self.depot = Depot(db, config)
        self.commands = Commands(db, self.analysts, self.depot, over_mqtt=config.mqtt.commands)
        self._announced_seq = self.outbox.last_seq()

    def catch_up(self, now_s: float) -> None:
        """Analyses whatever is new in the record."""
        self.depot.catch_up()
        for analyst in self.analysts.values():
            analyst.catch_up(now_s)
        self.announce()

    def review(self, now_s: float) -> None:
        """Raises the requests that time alone has made due."""
        for analyst in self.analysts.values():
            analyst.review(now_s)
        self.announce()

    def command(self, payload: bytes, now_s: float, *, retained: bool = False, origin: str = LOCAL) -> Outcome:
        """Applies a command, and works out what follows from it."""
        outcome = self.commands.apply(payload, now_s, retained=retained, origin=origin)
        self.catch_up(now_s)
        return outcome

    def mqtt_command(
        self, topic: str, payload: bytes, now_s: float, *, retained: bool, has_waited: bool = False
    ) -> None:
        """Applies a command and queues the reply. A retained one is then cleared."""
        outcome = self.commands.apply(payload, now_s, retained=retained, origin=f"mqtt {topic}", has_waited=has_waited)
        self.catch_up(now_s)
        self.outbox.add(gateway_message(self.config.gateway, "reply", now_s, asdict(outcome)))
        if retained:
            self.outbox.add(Message(topic, None, retained=True))
        self.announce()

    def summary(self) -> dict[str, Any]:
        """The stored state, for `status`."""
        return summarise(self.db.conn, self.analysts, self.config)

    def heed_dates(self, heeds: bool) -> None:
        """Whether the passing of time may raise a request."""
        for analyst in self.analysts.values():
            analyst.heeds_dates = heeds

    def plugin_faults(self) -> list[str]:
        """Of the plugins and models that are out of use."""
        return [*self.plugins.failures, *map(str, self.faults), *self.guard.faults()]

    def announce(self) -> None:
        """Shows the listener and the plugins what is new in the outbox."""
        for seq, message in self.outbox.after(self._announced_seq):
            self._announced_seq = seq
            self.listener(message)
            for name, observer in self.plugins.observers().items():
                self.guard.call(name, partial(observer, copy.deepcopy(message)))
