"""Makes `doctor`'s checks in turn: of each bus or log, and of the clock, the disk, the models and the broker."""

import os
import shutil
import subprocess
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from queue import Empty
from typing import Any

from paho.mqtt.client import MQTTv5

from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.api.interfaces import Protocol
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.api.values import Battery
from soh_gateway.config import DEFAULT_STATE_DIR, BatteryConfig, Config, with_secrets
from soh_gateway.config.address import Address
from soh_gateway.daemon.control_socket import ask
from soh_gateway.doctor import Check, link
from soh_gateway.doctor.pack import HeardPack, examine
from soh_gateway.doctor.proposal import gateway_name, write_config
from soh_gateway.messages.payloads import gateway_message
from soh_gateway.messages.topics import under_prefix
from soh_gateway.mqtt.connection import Acknowledged, Connected, encode
from soh_gateway.mqtt.link import Link
from soh_gateway.mqtt.tls import Suspect
from soh_gateway.plugins.estimator_set import GuardedEstimatorSet
from soh_gateway.plugins.registry import Plugins
from soh_gateway.plugins.supervisor import Guard
from soh_gateway.sources.logs.canlog import probe
from soh_gateway.sources.protocol_choice import choose_protocol

Section = tuple[str | None, Iterable[Check]]  # a battery's id, or None for the gateway
_SHARED_LINK = Check(
    "settings",
    "warning",
    "this is a DC charging link, and a [[battery]] takes every vehicle on it for the same pack",
    "At a charger that several vehicles use, make it a [[bay]]; see Depots in the manual",
)
LEAST_MB, AMPLE_MB = 20, 300  # assumed
PATIENCE_S = 10.0
_FIXES: dict[Suspect, str] = {
    "address": "Check url in [mqtt], the network, and that the broker is running",
    "scheme": "Check the scheme and the port of url: mqtt:// for plain, mqtts:// for TLS",
    "ca_file": "Set ca_file to the certificate of the broker's authority, and check the clock",
    "cert_file": "Check cert_file and key_file in [mqtt]",
    "login": "Check username and password_file in [mqtt]",
}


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
                yield from check_models(entry, self.plugins)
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
                yield from check_models(entry, self.plugins)
        except InputError as error:
            yield Check("settings", "fault", str(error), "Correct the battery's settings")

    def _gateway(self, config: Config) -> Iterator[Check]:
        """Checks what all batteries share."""
        yield check_clock()
        yield check_disk(config.state_dir)
        for failure in self.plugins.failures:
            yield Check("plugins", "warning", failure, "Update or remove that plugin")
        try:
            broker = with_secrets(config).broker
        except InputError as error:
            yield Check("broker", "fault", str(error), "If the file is there, run doctor with sudo")
            return
        if broker:
            yield check_broker(broker, config.gateway)
        else:
            yield Check(
                "broker", "warning", "none is named, so messages would wait", "Set url in [mqtt], or give --mqtt"
            )


def _is_running(config: Config) -> bool:
    try:
        return ask(config.state_dir, {}) is not None
    except GatewayError:  # its socket is there, but not for this user
        return True


def check_clock(now_s: float | None = None) -> Check:
    """Checks the clock, which cannot be right if it is earlier than this program's own files."""
    now_s, fix = now_s or time.time(), "Turn on network time (sudo timedatectl set-ntp true), or fit a clock module"
    if now_s < Path(__file__).stat().st_mtime - DAY_S:
        return Check("clock", "fault", f"it shows {iso(now_s)}, which is before this program was installed", fix)
    try:
        command = ["timedatectl", "show", "--value", "--property", "NTPSynchronized"]
        synchronised = subprocess.run(command, capture_output=True, text=True, check=False, timeout=5).stdout.strip()
    except (OSError, subprocess.TimeoutExpired):
        synchronised = ""
    if synchronised == "no":
        return Check("clock", "warning", f"it shows {iso(now_s)}, and is not synchronised", fix)
    return Check("clock", "ok", iso(now_s))


def check_disk(state_dir: Path) -> Check:
    """Checks the state directory or, while there is none, the place where it will be made."""
    place = next(folder for folder in (state_dir, *state_dir.parents) if os.path.exists(folder))  # noqa: PTH110
    free_mb = shutil.disk_usage(place).free / 1e6
    text = f"{free_mb:.0f} MB are free for {state_dir}"
    if not place.is_dir():
        return Check("disk", "fault", f"{place} is not a folder", "Choose another state_dir")
    if os.statvfs(place).f_flag & os.ST_RDONLY:
        return Check("disk", "fault", f"{place} is read-only", "Check the card, or choose another state_dir")
    if free_mb < AMPLE_MB:
        return Check("disk", "fault" if free_mb < LEAST_MB else "warning", text, "Free some space")
    if not os.access(place, os.W_OK):
        fix = "The service has a user of its own. To run the gateway as this one, choose another state_dir"
        return Check("disk", "warning", f"this user cannot write to {place}", fix)
    return Check("disk", "ok", text)


def check_models(entry: BatteryConfig, plugins: Plugins) -> Iterator[Check]:
    """Checks a battery's models, by loading them as the daemon does."""
    methods = GuardedEstimatorSet(plugins, Guard(), entry.battery, entry.tracker, entry.models, settings=entry.settings)
    for fault in methods.faults:
        fix = "Correct that, or list only usable folders in models"
        yield Check("models", "warning" if entry.models is None else "fault", str(fault), fix)
    if entry.models != () and None in (entry.battery.chemistry, entry.battery.cells_in_series):
        text = "no model can answer, and no charge can serve as a capacity test"
        yield Check("models", "warning", text, "Set chemistry and cells_in_series")
    elif not methods.faults:
        loaded = [name for name in methods.estimators if name not in plugins.all("estimator")]
        yield Check("models", "ok", ", ".join(loaded) or "none")


def check_broker(address: Address, gateway: str) -> Check:
    """Publishes one `reply` with the id "doctor", under a client id of its own, so a running daemon stays connected."""
    message = gateway_message(gateway, "reply", time.time(), {"id": "doctor", "ok": True, "error": None})
    link = Link(address, f"soh-doctor-{uuid.uuid4().hex[:12]}", None, lambda: None)
    link.start()
    deadline_s, tells_refusals = time.monotonic() + PATIENCE_S, True
    try:
        while time.monotonic() < deadline_s and not link.error:
            try:
                event = link.events.get(timeout=0.05)
            except Empty:
                continue
            if isinstance(event, Connected):
                tells_refusals = event.client.protocol == MQTTv5
                event.client.publish(under_prefix(message, address.prefix).topic, encode(message), qos=1)
            elif isinstance(event, Acknowledged):
                return _judge(address, gateway, event.refusal, tells_refusals=tells_refusals)
        error = link.error or f"no answer within {PATIENCE_S:g} s"
    finally:
        link.stop()
    return Check("broker", "fault", f"{address}: {error}", _FIXES[link.suspect])


def _judge(address: Address, gateway: str, refusal: str | None, *, tells_refusals: bool) -> Check:
    allow = f"Let this user write to {address.prefix}/{gateway}/# in the broker's access rules"
    if refusal:
        return Check("broker", "fault", f"{address} refuses to publish: {refusal}", allow)
    if not tells_refusals:
        return Check("broker", "warning", f"{address} speaks MQTT 3.1.1, which does not report a refusal", allow)
    return Check("broker", "ok", f"{address} is reachable, and accepts messages")
