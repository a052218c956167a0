"""The top of the pipeline, which `run`, `replay`, `demo` and the commands share. It has no bus, clock or broker."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

from sqlite_utils import Database

from soh_gateway.api.bundle import Bundle
from soh_gateway.api.errors import GatewayError
from soh_gateway.api.values import Message
from soh_gateway.config import Config
from soh_gateway.depot.assignments import Assignments
from soh_gateway.messages.payloads import gateway_message
from soh_gateway.pipeline.commands import LOCAL, Arrival, Commands, Outcome
from soh_gateway.pipeline.guidance import publish_guidance
from soh_gateway.pipeline.health_updater import HealthUpdater
from soh_gateway.pipeline.models import configured_methods, methods_in_use
from soh_gateway.pipeline.recorder import Recorder
from soh_gateway.pipeline.status import summarise
from soh_gateway.pipeline.steps import Steps, finish, plugin_work
from soh_gateway.plugins.registry import Plugins
from soh_gateway.store.outbox import Outbox


class Gateway:
    """One database with its batteries' health updaters, its commands and its outbox.

    Without `installed`, the bundles that `models install` has put into the database are not used.
    """

    def __init__(self, db: Database, config: Config, plugins: Plugins, *, installed: bool = True) -> None:
        self.db = db
        self.config = config
        self.plugins = plugins
        self.outbox = Outbox(db)
        self.updaters: dict[str, HealthUpdater] = {}
        self.listener: Callable[[Message], None] = lambda message: None
        self.guard = plugins.guard
        self.has_news = True  # whether the database may hold something that is not analysed
        self._methods = partial(methods_in_use, db, plugins) if installed else partial(configured_methods, plugins)
        for entry in config.batteries:
            methods = self._methods(entry)
            self.updaters[entry.battery.id] = HealthUpdater(db, config.gateway, entry.battery, methods, config.schedule)
        self.depot = Assignments(db, config)
        self.commands = Commands(db, config, plugins, self.updaters, self.depot)
        self._announced_seq = self.outbox.last_seq()

    @property
    def faults(self) -> list[GatewayError]:
        """The errors of the models that could not be loaded."""
        return [fault for updater in self.updaters.values() for fault in updater.methods.faults]

    def use_type(self, bundle: Bundle) -> None:
        """Gives a pack type's bundle to the batteries of that type, without installing it."""
        for entry in self.config.batteries:
            if entry.battery.pack_type == bundle.card["pack_type"]:
                self.updaters[entry.battery.id].use(self._methods(entry, bundle))

    def analysis(self, now_s: float, *, review: bool = False, only: str | None = None) -> Steps[None]:
        """Analyses whatever is new, of all batteries or `only` one. A `review` opens the requests that are due."""
        self.has_news = False
        self.depot.catch_up()
        for updater in [self.updaters[only]] if only else self.updaters.values():
            yield from updater.analysis(now_s)
        for updater in self.updaters.values() if review else ():
            yield from updater.review(now_s)
        yield from self.announcements()

    def catch_up(self, now_s: float, *, review: bool = False) -> None:
        """Does the whole `analysis` at once. The daemon steps it instead."""
        finish(self.analysis(now_s, review=review))

    def guide(self, recorders: Mapping[str, Recorder], now_s: float) -> None:
        """Publishes the next step of each requested capacity test, if it has changed."""
        for name, updater in self.updaters.items():
            publish_guidance(self.db, self.config.gateway, updater.battery, recorders.get(name), now_s)

    def command(self, payload: bytes, now_s: float, *, retained: bool = False, origin: str = LOCAL) -> Outcome:
        """Applies a command, and analyses what follows from it."""
        outcome = self.commands.apply(payload, Arrival(now_s, origin, retained))
        self.catch_up(now_s)
        return outcome

    def apply_mqtt(self, topic: str, payload: bytes, now_s: float, *, retained: bool, has_waited: bool) -> Outcome:
        """Applies a command from the broker. Its `reply` follows the analysis."""
        self.has_news = True
        return self.commands.apply(payload, Arrival(now_s, f"mqtt {topic}", retained, has_waited))

    def reply(self, topic: str, outcome: Outcome, now_s: float, *, retained: bool) -> None:
        """Queues the reply to a command from the broker. A retained command is then cleared."""
        self.outbox.add(gateway_message(self.config.gateway, "reply", now_s, asdict(outcome)))
        if retained:
            self.outbox.clear(topic)

    def summary(self) -> dict[str, Any]:
        """The stored state, for `status`."""
        return summarise(self.db.conn, self.updaters, self.config)

    def trust_dates(self, trusts: bool) -> None:
        """Sets whether the passing of time may open a request."""
        for updater in self.updaters.values():
            updater.trusts_dates = trusts

    def plugin_faults(self) -> list[str]:
        """Says which plugins and models are out of use, and why."""
        return [*self.plugins.failures, *map(str, self.faults), *self.guard.faults()]

    def announcements(self) -> Steps[None]:
        """Shows the listener and the plugins what is new in the outbox."""
        for seq, message in self.outbox.after(self._announced_seq):
            self._announced_seq = seq
            self.listener(message)
            for name, observer in self.plugins.observers().items():
                yield from plugin_work(partial(self.guard.call, name, partial(observer, copy.deepcopy(message))))
