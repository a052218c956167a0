"""All checks in turn, of a configured gateway or of a bus or a log alone."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.api.interfaces import Protocol
from soh_gateway.api.values import Battery
from soh_gateway.config import DEFAULT_STATE_DIR, BatteryConfig, Config, with_secrets
from soh_gateway.config.address import Address
from soh_gateway.daemon.control_socket import ask
from soh_gateway.doctor import Check, host, link
from soh_gateway.doctor.pack import HeardPack, examine
from soh_gateway.doctor.proposal import gateway_name, write_config
from soh_gateway.plugins.registry import Plugins
from soh_gateway.sources.logs.canlog import probe
from soh_gateway.sources.protocol_choice import choose_protocol

Section = tuple[str | None, Iterable[Check]]  # a battery's id, or None for the gateway
_SHARED_LINK = Check(
    "settings",
    "warning",
    "this is a DC charging link, and a [[battery]] takes every vehicle on it for the same pack",
    "At a charger that several vehicles use, make it a [[bay]]; see Depots in the manual",
)


@dataclass(frozen=True)
class Examination:
    """One run of `doctor`. It listens to each bus for `seconds`, or reads a `log` instead."""

    plugins: Plugins
    log: Path | None
    seconds: float
    broker_url: str | None

    def configured(self, config: Config, battery: str | None) -> Iterator[Section]:
        """Checks a configuration's buses, or that of one `battery`, and then the gateway."""
        if self.broker_url:
            config = replace(config, broker=Address.parse(self.broker_url), password_file=None)
        entries = [config.bus(battery)] if battery else list(config.buses)
        if self.log and len(entries) > 1:
            raise InputError("the configuration has several batteries. Name the log's with --battery")
        if self.log and not entries:
            raise InputError("the configuration has no bus. Name the log's vehicle with --battery")
        for entry in entries:
            yield entry.battery.id, self._battery(config, entry)
        yield None, self._gateway(config)

    def unconfigured(
        self, can: Mapping[str, Any], protocol: str | None, nominal_ah: float | None, write_to: Path | None
    ) -> Iterator[Section]:
        """Checks a bus or a log alone, and may write a configuration for what it found."""
        broker = Address.parse(self.broker_url) if self.broker_url else None
        config = Config(gateway_name(), Path(DEFAULT_STATE_DIR), (), broker)
        entry = BatteryConfig(Battery("battery", nominal_ah or 1), protocol, can=can)
        named = choose_protocol(entry, self.plugins)
        pack = self._pack(can, named, entry.battery if nominal_ah else None)
        yield entry.battery.id, pack.checks
        if broker or not self.log:
            yield None, self._gateway(config)
        if write_to:
            yield None, write_config(write_to, config, entry, pack, named, nominal_ah)

    def _pack(
        self,
        can: Mapping[str, Any],
        protocol: Protocol | None,
        battery: Battery | None,
        *,
        polls: bool = False,
        is_bay: bool = False,
    ) -> HeardPack:
        """What a bus or the log shows of a pack. Of several buses in a log, the one with a pack counts."""
        if self.log is None:
            checks, frames = link.listen(can, self.seconds, polls=polls, is_bay=is_bay)
            buses = [frames] if len(frames) else []
        elif found := probe(self.log):
            checks, buses = [], list(found.values())
        else:
            raise InputError(f"{self.log} is no CAN log in a known format. For a table, try 'decode' or 'replay'")
        packs = [examine(frames, protocol, self.plugins.all("protocol").values(), battery) for frames in buses]
        best = max(packs, key=lambda pack: len(pack.samples), default=HeardPack([]))
        is_shared = not is_bay and best.protocol is not None and best.protocol.charging_link
        return replace(best, checks=checks + best.checks + [_SHARED_LINK] * is_shared)

    def _battery(self, config: Config, entry: BatteryConfig) -> Iterator[Check]:
        """Checks one configured battery, bay or vehicle. A bay has no rating or models, and a vehicle no bus."""
        is_bay = entry in config.bays
        try:
            if entry.is_vehicle and self.log is None:
                yield from host.check_models(entry, self.plugins)
                return
            protocol = choose_protocol(entry, self.plugins)
            if self.log is None and entry.can.get("interface") != "socketcan" and _is_running(config):
                fix = "Stop the service to let doctor listen, or see 'status'"
                yield Check("link", "warning", "the running gateway has the adapter open", fix)
            else:
                pack = self._pack(
                    entry.can, protocol, None if is_bay else entry.battery, polls=bool(entry.poll), is_bay=is_bay
                )
                yield from (check for check in pack.checks if not (entry.poll and check.subject == "polling"))
                if pack.protocol and not protocol:
                    yield Check("settings", "fault", "protocol is missing", f'Set protocol = "{pack.protocol.name}"')
            if entry.poll and protocol and not protocol.polls:
                yield Check("settings", "fault", f"{protocol.name} has no requests", "Remove [battery.poll]")
            if not is_bay:
                yield from host.check_models(entry, self.plugins)
        except InputError as error:
            yield Check("settings", "fault", str(error), "Correct the battery's settings")

    def _gateway(self, config: Config) -> Iterator[Check]:
        """Checks what all batteries share."""
        yield host.check_clock()
        yield host.check_disk(config.state_dir)
        for failure in self.plugins.failures:
            yield Check("plugins", "warning", failure, "Update or remove that plugin")
        try:
            broker = with_secrets(config).broker
        except InputError as error:
            yield Check("broker", "fault", str(error), "If the file is there, run doctor with sudo")
            return
        if broker:
            yield host.check_broker(broker, config.gateway)
        else:
            yield Check(
                "broker", "warning", "none is named, so messages would wait", "Set url in [mqtt], or give --mqtt"
            )


def _is_running(config: Config) -> bool:
    try:
        return ask(config.state_dir, {}) is not None
    except GatewayError:  # its socket is there, but not for this user
        return True
