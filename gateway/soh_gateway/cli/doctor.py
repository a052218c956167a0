"""`soh-gateway doctor`."""

from __future__ import annotations

import json
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.api.values import Battery
from soh_gateway.cli.options import count, positive
from soh_gateway.config import DEFAULT_PATH, DEFAULT_STATE_DIR, BatteryConfig, Config, load_config, names_a_file
from soh_gateway.config.address import Address
from soh_gateway.doctor import Check
from soh_gateway.plugins.kinds import Command

if TYPE_CHECKING:
    from soh_gateway.api.interfaces import Protocol
    from soh_gateway.doctor.examination import Examination
    from soh_gateway.doctor.pack import HeardPack

Section = tuple[str | None, Iterable[Check]]  # a battery's id, or None for the gateway
_WITHOUT_CONFIG = ("interface", "channel", "bitrate", "protocol", "nominal_ah", "write_config")


def _configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("log", nargs="?", type=Path, metavar="LOG", help="a CAN log to read instead of listening")
    add("--config", type=Path, metavar="FILE", help=f"default: {DEFAULT_PATH}, if nothing else says what to check")
    add("--battery", metavar="ID", help="only this one of its batteries or bays")
    add("--seconds", type=positive, default=12, help="how long to listen; default: %(default)s")
    add("--mqtt", metavar="URL", help="the broker to check")
    add("--json", action="store_true", help="print the checks as a JSON list")
    add = parser.add_argument_group("without a configuration").add_argument
    add("--interface", help="python-can's name for the kind of adapter; default: socketcan")
    add("--channel", help="default: the only SocketCAN interface")
    add("--bitrate", type=count, help="for an adapter that is not SocketCAN")
    add("--protocol", metavar="ID", help="default: recognised from the frames")
    add("--nominal-ah", type=positive, metavar="X", help="the rated capacity, if the pack does not give it")
    add("--write-config", type=Path, metavar="FILE", help="write a configuration for what was found")


def _run(options: Namespace) -> None:
    from soh_gateway.doctor.examination import Examination

    examination = Examination(options.plugins, options.log, options.seconds)
    given = [name for name in _WITHOUT_CONFIG if getattr(options, name) is not None]
    if options.config and given:
        raise InputError(f"--{given[0].replace('_', '-')} is for a gateway that has no configuration yet")
    if options.write_config and options.write_config.exists():
        raise InputError(f"{options.write_config} exists already. Name a new file, or move that one away")
    is_configured = options.config or (not given and not options.log and DEFAULT_PATH.exists())
    checks: list[dict[str, Any]] = []
    for battery, section in (_configured if is_configured else _new)(examination, options):
        for check in section:
            if not options.json:
                if not checks or checks[-1]["battery"] != battery:
                    print("gateway" if battery is None else "battery" if battery == "battery" else f"battery {battery}")
                print(f"  {check.state:8} {check.subject:9} {check.text}", flush=True)
                if check.fix:
                    print(f"{'':21}{check.fix}")
            checks.append({"battery": battery, **asdict(check)})
    if options.json:
        print(json.dumps(checks))
    if faults := sum(check["state"] == "fault" for check in checks):
        raise GatewayError(f"{faults} {'fault was' if faults == 1 else 'faults were'} found")


def _configured(examination: Examination, options: Namespace) -> Iterator[Section]:
    config = load_config(options.config or DEFAULT_PATH)
    if options.mqtt:
        config = replace(config, broker=Address.parse(options.mqtt), password_file=None)
    entries = [config.bus(options.battery)] if options.battery else list(config.buses)
    if options.log and len(entries) > 1:
        raise InputError("the configuration has several batteries. Name the log's with --battery")
    if options.log and not entries:
        raise InputError("the configuration has no bus. Name the log's vehicle with --battery")
    for entry in entries:
        yield entry.battery.id, examination.battery(config, entry)
    yield None, examination.gateway(config)


def _new(examination: Examination, options: Namespace) -> Iterator[Section]:
    from soh_gateway.doctor.proposal import gateway_name
    from soh_gateway.sources.protocol_choice import choose_protocol

    config = Config(gateway_name(), Path(DEFAULT_STATE_DIR), (), Address.parse(options.mqtt) if options.mqtt else None)
    battery, can = Battery("battery", options.nominal_ah or 1), _bus_settings(options)
    protocol = choose_protocol(BatteryConfig(battery, options.protocol), options.plugins)
    pack = examination.pack(can, protocol, battery if options.nominal_ah else None)
    yield battery.id, pack.checks
    if options.mqtt or not options.log:
        yield None, examination.gateway(config)
    if options.write_config:
        yield None, _write(options, config, pack, protocol, can)


def _write(
    options: Namespace, config: Config, pack: HeardPack, named: Protocol | None, can: dict[str, Any]
) -> Iterator[Check]:
    from soh_gateway.doctor.proposal import config_text, heard_battery

    path, faults = options.write_config, {check.subject for check in pack.checks if check.state == "fault"}
    # A pack that only answers requests is silent here, so it is taken on trust.
    protocol = pack.protocol or (named if named and named.polls else None)
    if protocol is None or faults - {"traffic"}:
        yield Check("config", "fault", f"{path} was not written", "Correct the battery's faults first")
        return
    if not (heard := heard_battery(pack, options.nominal_ah)):
        text = f"{path} was not written, since the pack does not give its rated capacity"
        yield Check("config", "fault", text, "Give --nominal-ah")
        return
    is_file = options.protocol and names_a_file(options.protocol)
    name = str(Path(options.protocol).absolute()) if is_file else protocol.name
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(config_text(config.gateway, config.broker, heard, name, can, may_poll=bool(protocol.polls)))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give --write-config another place") from None
    yield Check("config", "ok", f"{path} was written, with nominal_ah = {heard.nominal_ah:g}")
    if pack.protocol is None:
        yield Check("polling", "warning", "the pack was not heard", f"Take the # off [battery.poll] in {path}")
    if config.broker and config.broker.password:
        yield Check("config", "warning", "it lacks the password", "Put that in a file, and set password_file")


def _bus_settings(options: Namespace) -> dict[str, Any]:
    from soh_gateway.doctor.link import can_interfaces

    interface, channel = options.interface or "socketcan", options.channel
    if channel is None:
        found = can_interfaces() if interface == "socketcan" else []
        if len(found) != 1 and not options.log:
            raise InputError(
                f"name the bus with --channel; SocketCAN interfaces here: {', '.join(found) or 'none'}. "
                "A serial adapter takes: --interface slcan --channel /dev/ttyACM0 --bitrate 500000"
            )
        channel = found[0] if found else "can0"
    return {"interface": interface, "channel": channel} | ({"bitrate": options.bitrate} if options.bitrate else {})


COMMAND = Command(
    "doctor", "check a bus or a log, the broker and the settings, and say how to fix them", _configure, _run
)
