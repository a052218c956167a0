"""`soh-gateway fleet`."""

import io
import json
import logging
import sys
import time
import uuid
from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from soh_gateway.api.errors import InputError
from soh_gateway.api.fields import Table
from soh_gateway.api.times import iso
from soh_gateway.cli import assign, calibrate
from soh_gateway.cli.options import positive
from soh_gateway.cli.submit import given_arguments
from soh_gateway.config import load_config, with_secrets
from soh_gateway.config.address import Address
from soh_gateway.config.network import read_broker, secret_file
from soh_gateway.config.secret_files import read_secret
from soh_gateway.messages.topics import check_id
from soh_gateway.plugins.kinds import Command

_BROKER_KEYS = ("username", "password_file", "ca_file", "cert_file", "key_file", "prefix")
_STDOUT = Path("-")


def _add_broker(parser: ArgumentParser, default: Any = None) -> None:
    group = parser.add_argument_group("the broker")

    def add(flag: str, metavar: str, text: str, kind: Any = str) -> None:
        group.add_argument(flag, metavar=metavar, help=text, type=kind, default=default)

    add("--mqtt", "URL", "mqtt://, mqtts://, ws:// or wss://")
    add("--username", "NAME", "at the broker")
    add("--password-file", "FILE", "holds the password")
    add("--ca-file", "FILE", "the certificate of a private authority")
    add("--cert-file", "FILE", "a client certificate")
    add("--key-file", "FILE", "its key")
    add("--prefix", "TOPIC", "the levels before the gateway's id; default: soh")
    add("--config", "FILE", "take all these from a gateway's configuration instead", Path)
    add("--quiet-s", "X", "this long without a retained message means that all have come; default: 0.5", positive)


def _configure(parser: ArgumentParser) -> None:
    _add_broker(parser)
    parser.add_argument("--gateways", type=Path, metavar="FILE", help="one id a line; subscribe without wildcards")
    parser.add_argument(
        "--stale-days", type=positive, default=14, metavar="X", help="remark on an older SOH; default: %(default)s"
    )
    form = parser.add_mutually_exclusive_group().add_argument
    form("--json", action="store_true", help="print a list, with one object for each battery")
    form("--csv", type=Path, nargs="?", const=_STDOUT, metavar="FILE", help="write CSV; default: standard output")
    form("--html", type=Path, nargs="?", const=_STDOUT, metavar="FILE", help="write a page, likewise")
    commands = parser.add_subparsers(title="instead of the table", dest="send", metavar="[COMMAND]")
    for name, module, summary in (
        ("calibrate", calibrate, "send a measured capacity to a gateway, and show the reply"),
        ("assign", assign, "tell a depot's gateway whose charge it is, and show the reply"),
    ):
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("gateway", metavar="GATEWAY", help="its id")
        module.add_arguments(sub)
        sub.set_defaults(arguments=module.arguments)
        sub.add_argument("--id", help="of the command, to repeat one that got no reply")
        sub.add_argument("--wait-s", type=positive, default=60, metavar="X", help="for the reply; default: %(default)s")
        sub.add_argument("--json", action="store_true", default=SUPPRESS, help="print the reply as it came")
        _add_broker(sub, SUPPRESS)


def _broker(options: Namespace) -> Address:
    given = {key: value for key in _BROKER_KEYS if (value := getattr(options, key)) is not None}
    if options.config:
        if given or options.mqtt:
            raise InputError("--config takes the place of --mqtt and its options. Give one or the other")
        if broker := with_secrets(load_config(options.config)).broker:
            return broker
        raise InputError(f"{options.config} has no [mqtt]. Name the broker with --mqtt")
    if not options.mqtt:
        raise InputError("the broker is needed. Give --mqtt URL, or --config FILE")
    table = Table({"url": options.mqtt, **given}, "the broker's options", ("url", *_BROKER_KEYS))
    broker, password_file = read_broker(table, Path()), secret_file(table, "password_file", Path())
    return replace(broker, password=read_secret(password_file, "--password-file")) if password_file else broker


def _run(options: Namespace) -> None:
    (_send if options.send else _show)(_broker(options), options.quiet_s or 0.5, options)


def _show(broker: Address, quiet_s: float, options: Namespace) -> None:
    from soh_gateway.fleet.broker import survey
    from soh_gateway.fleet.gateway_list import read_gateways
    from soh_gateway.fleet.ranking import rank
    from soh_gateway.mqtt.operator import OperatorClient

    gateways = read_gateways(options.gateways) if options.gateways else None
    with closing(OperatorClient(broker)) as client:
        messages = survey(client, gateways, quiet_s)
    if not any(known.status or known.healths for known in messages.gateways.values()):
        hint = "" if gateways else " Some brokers need --gateways."
        logging.warning("no gateway was found under %s/. Check --prefix and the access rules.%s", broker.prefix, hint)
    text = _text(rank(messages, time.time(), options.stale_days), broker, options).encode()
    if (path := options.csv or options.html or _STDOUT) == _STDOUT:
        sys.stdout.buffer.write(text)
        return
    try:
        path.write_bytes(text)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name a file that can be written") from None


def _text(rows: Sequence[dict[str, Any]], broker: Address, options: Namespace) -> str:
    if options.json:
        return json.dumps(rows) + "\n"
    from soh_gateway.fleet import views

    if options.html:
        return views.page(rows, str(broker), time.time())
    if options.csv:
        views.write_sheet(sheet := io.StringIO(), rows)
        return sheet.getvalue()
    return "".join(f"{line}\n" for line in views.table(rows))


def _send(broker: Address, quiet_s: float, options: Namespace) -> None:
    from soh_gateway.api.formatting import describe_health
    from soh_gateway.fleet.broker import send
    from soh_gateway.fleet.retained import plain
    from soh_gateway.mqtt.operator import OperatorClient

    gateway, battery = check_id(options.gateway), options.battery and check_id(options.battery)
    command = {"id": options.id or f"fleet-{uuid.uuid4().hex[:8]}", "command": options.send, "battery": battery}
    command |= given_arguments(options, options.arguments(options))
    if "session" not in command and "replaces" not in command:
        command.setdefault("time", iso(time.time()))  # it may reach the gateway much later
    with closing(OperatorClient(broker)) as client:
        reply, health = send(client, gateway, command, quiet_s, options.wait_s)
    if options.json:
        print(json.dumps(reply))
    if not reply["ok"]:
        raise InputError(f"{gateway} refused the command: {plain(reply['error'] or 'it gave no reason')}")
    if options.send == "calibrate":
        for text in calibrate.warnings(health, command["id"]):
            logging.warning("%s", plain(text))
    if not options.json:
        is_whole = health and None not in (health["interval_percent"], health["capacity_ah"])
        after = f"\n{battery}: {describe_health(health)}" if health and is_whole else ""
        print(f"{gateway} has applied {command['id']}.{after}")


COMMAND = Command("fleet", "show all batteries on a broker, worst first, or send a command to one", _configure, _run)
