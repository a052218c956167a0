"""`soh-gateway run`."""

import logging
import signal
from argparse import Namespace
from contextlib import closing
from pathlib import Path

from soh_gateway.cli.options import add_config
from soh_gateway.config import Config, load_config, with_secrets
from soh_gateway.core.errors import GatewayError, InputError
from soh_gateway.core.interfaces import Protocol
from soh_gateway.core.values import Message
from soh_gateway.core.wording import describe_health
from soh_gateway.plugins.kinds import Command
from soh_gateway.plugins.registry import Plugins
from soh_gateway.service.notify import Notifier

log = logging.getLogger(__name__)


def _run(options: Namespace) -> None:
    stop_signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _frame: stop_signals.append(received))
    logging.getLogger("soh_gateway").setLevel(logging.INFO)

    from soh_gateway.core.polling import Poller
    from soh_gateway.service.clock import LiveClock
    from soh_gateway.service.daemon import Daemon
    from soh_gateway.service.gateway import Gateway
    from soh_gateway.sources.bus import BusReader
    from soh_gateway.store.database import open_database

    config = with_secrets(load_config(options.config))
    protocols = _check_batteries(config, options.config, options.plugins)
    notifier = Notifier()
    with open_database(config.state_dir, patience_s=5) as db:
        clock = LiveClock(db)
        buses = {}
        for entry in config.batteries:
            protocol = protocols[entry.battery.id]
            poller = Poller(protocol, entry.poll, entry.battery.nominal_ah) if entry.poll else None
            buses[entry.battery.id] = BusReader(entry.can, protocol.can_ids, clock.now, poller)
        for bus in buses.values():
            bus.start()
        gateway = Gateway(db, config, options.plugins, notifier.heartbeat)
        gateway.listener = _log_message
        for fault in gateway.faults:
            log.warning("%s", fault)
        with closing(Daemon(gateway, clock, buses, protocols)) as daemon:
            notifier.send("READY=1")
            log.info("gateway %s is running", config.gateway)
            while not stop_signals:
                daemon.step()
                if daemon.has_died() or not all(bus.is_alive() for bus in buses.values()):
                    raise GatewayError("a thread has ended unexpectedly")
                notifier.heartbeat()
                daemon.wait()
            notifier.send("STOPPING=1")
            for bus in buses.values():
                bus.stop()
        for bus in buses.values():
            bus.join(2)
    log.info("stopped")


def _check_batteries(config: Config, path: Path, plugins: Plugins) -> dict[str, Protocol]:
    """Each battery's protocol."""
    from soh_gateway.sources.bus import check_bus_settings
    from soh_gateway.sources.choice import choose_protocol

    protocols = {}
    for entry in config.batteries:
        try:
            if (protocol := choose_protocol(entry, plugins)) is None:
                known = ", ".join(plugins.all("protocol"))
                raise InputError(f"protocol is missing; 'soh-gateway doctor' finds it. Known: {known}")
            if entry.poll and not protocol.polls:
                raise InputError(f"the {protocol.name} protocol has no requests. Remove [battery.poll]")
            protocols[entry.battery.id] = protocol
            plugins.get("tracker", entry.tracker)
            check_bus_settings(entry.can)
        except InputError as error:
            raise InputError(f"{path}: battery {entry.battery.id!r}: {str(error).removeprefix(f'{path}: ')}") from None
    return protocols


def _log_message(message: Message) -> None:
    payload = message.payload or {}
    if "charge_ah" in payload:
        log.info("%s: a charge of %.4g Ah has ended", payload["battery"], payload["charge_ah"])
    elif "basis" in payload:
        log.info("%s: %s", payload["battery"], describe_health(payload))
    elif "request" in payload:
        log.info("%s: request %s (%s) is %s", *(payload[key] for key in ("battery", "request", "reason", "state")))
    elif "kind" in payload:
        log.warning("%s: %s", payload["battery"], payload["message"])
    elif payload.get("error"):
        log.warning("command %r was refused: %s", payload["id"], payload["error"])


COMMAND = Command("run", "run the daemon", add_config, _run)
