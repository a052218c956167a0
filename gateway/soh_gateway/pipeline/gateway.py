"""What `run`, `replay`, `demo` and `calibrate` have in common: the batteries' updaters and the outbox."""

import copy
import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

from sqlite_utils import Database

from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.api.values import Message
from soh_gateway.config import Config
from soh_gateway.depot.assignments import Assignments
from soh_gateway.messages.payloads import gateway_message
from soh_gateway.pipeline.commands import LOCAL, Commands, Outcome
from soh_gateway.pipeline.health_updater import HealthUpdater
from soh_gateway.pipeline.models import change_models, configured_methods, methods_in_use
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
        self.commands = Commands(db, self.updaters, self.depot, over_mqtt=config.mqtt.commands)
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
        outcome = self.commands.apply(payload, now_s, retained=retained, origin=origin)
        self.catch_up(now_s)
        return outcome

    def apply_local(self, request: dict[str, Any], now_s: float) -> Outcome:
        """Applies what the command line or the page asks for: a command, or a change of models. `catch_up` follows."""
        if "command" in request:
            origin = "page" if request.pop("origin", None) == "page" else LOCAL
            return self.commands.apply(json.dumps(request).encode(), now_s, retained=False, origin=origin)
        try:
            change_models(self.db, self.config, self.plugins, request, now_s)
        except InputError as error:
            return Outcome(None, False, str(error))
        self.guard.crashes.forgive()
        for name in request["batteries"]:
            self.updaters[name].use(methods_in_use(self.db, self.plugins, self.config.battery(name)))
        return Outcome(None, True)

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
