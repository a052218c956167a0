"""What `run`, `replay`, `demo` and `calibrate` have in common: the batteries' updaters and the outbox."""

import copy
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

from sqlite_utils import Database

from soh_gateway.api.errors import GatewayError
from soh_gateway.api.values import Message
from soh_gateway.config import Config
from soh_gateway.depot.assignments import Assignments
from soh_gateway.messages.payloads import gateway_message
from soh_gateway.pipeline.commands import LOCAL, Arrival, Commands, Outcome
from soh_gateway.pipeline.health_updater import HealthUpdater
from soh_gateway.pipeline.models import configured_methods, methods_in_use
from soh_gateway.pipeline.status import summarise
from soh_gateway.plugins.registry import Plugins
from soh_gateway.store.outbox import Outbox


class Gateway:
    """Without `installed`, the bundles that `models install` has put into the record are passed over."""

    def __init__(self, db: Database, config: Config, plugins: Plugins, *, installed: bool = True) -> None:
        self.db = db
        self.config = config
        self.plugins = plugins
        self.outbox = Outbox(db)
        self.updaters: dict[str, HealthUpdater] = {}
        self.listener: Callable[[Message], None] = lambda message: None
        self.guard = plugins.guard
        for entry in config.batteries:
            methods = methods_in_use(db, plugins, entry) if installed else configured_methods(plugins, entry)
            self.updaters[entry.battery.id] = HealthUpdater(db, config.gateway, entry.battery, methods, config.schedule)
        self.depot = Assignments(db, config)
        self.commands = Commands(db, config, plugins, self.updaters, self.depot)
        self._announced_seq = self.outbox.last_seq()

    @property
    def faults(self) -> list[GatewayError]:
        """Of the models that could not be loaded."""
        return [fault for updater in self.updaters.values() for fault in updater.methods.faults]

    def catch_up(self, now_s: float) -> None:
        """Analyses whatever is new in the record."""
        self.depot.catch_up()
        for updater in self.updaters.values():
            updater.catch_up(now_s)
        self.announce()

    def review(self, now_s: float) -> None:
        """Raises the requests that time alone has made due."""
        for updater in self.updaters.values():
            updater.review(now_s)
        self.announce()

    def command(self, payload: bytes, now_s: float, *, retained: bool = False, origin: str = LOCAL) -> Outcome:
        """Applies a command, and works out what follows from it."""
        outcome = self.commands.apply(payload, Arrival(now_s, origin, retained))
        self.catch_up(now_s)
        return outcome

    def mqtt_command(
        self, topic: str, payload: bytes, now_s: float, *, retained: bool, has_waited: bool = False
    ) -> None:
        """Applies a command and queues the reply. A retained one is then cleared."""
        outcome = self.commands.apply(payload, Arrival(now_s, f"mqtt {topic}", retained, has_waited))
        self.catch_up(now_s)
        self.outbox.add(gateway_message(self.config.gateway, "reply", now_s, asdict(outcome)))
        if retained:
            self.outbox.add(Message(topic, None, retained=True))
        self.announce()

    def summary(self) -> dict[str, Any]:
        """The stored state, for `status`."""
        return summarise(self.db.conn, self.updaters, self.config)

    def heed_dates(self, heeds: bool) -> None:
        """Whether the passing of time may raise a request."""
        for updater in self.updaters.values():
            updater.heeds_dates = heeds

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
