"""`soh-gateway calibrate`."""

import json
import logging
import time
import uuid
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from typing import Any

from soh_gateway.cli.options import add_config, positive
from soh_gateway.config import Config, load_config
from soh_gateway.core.errors import InputError
from soh_gateway.core.values import Calibration
from soh_gateway.core.wording import describe_health
from soh_gateway.plugins.kinds import Command
from soh_gateway.plugins.registry import Plugins
from soh_gateway.service.control import ask
from soh_gateway.store.files import StateInUseError
from soh_gateway.store.summary import summarise

STARTING_S = 30  # a daemon that is starting has the lock before it has the socket
_FIELDS = (
    "battery",
    "capacity_ah",
    "time",
    "uncertainty_percent",
    "temperature_c",
    "c_rate",
    "note",
    "replaces",
    "confirm",
)


def _configure(parser: ArgumentParser) -> None:
    parser.add_argument("battery", metavar="BATTERY")
    parser.add_argument("--capacity-ah", type=positive, required=True, metavar="X", help="the measured capacity")
    parser.add_argument("--time", help="when it was measured, in ISO 8601; default: now")
    parser.add_argument(
        "--uncertainty-percent", type=positive, metavar="X", help="half the 90 %% interval; default: 1.5"
    )
    parser.add_argument("--temperature-c", type=float, metavar="X", help="of the pack during the test")
    parser.add_argument("--c-rate", type=positive, metavar="X", help="of the discharge")
    parser.add_argument("--note", help="free text, kept with the calibration")
    parser.add_argument("--replaces", metavar="ID", help="a calibration that this one corrects")
    parser.add_argument("--confirm", action="store_true", help="accept a capacity that is surprisingly low")
    add_config(parser)


def _run(options: Namespace) -> None:
    config = load_config(options.config)
    config.battery(options.battery)
    command = {"id": f"cli-{uuid.uuid4().hex[:8]}", "command": "calibrate"}
    command |= {name: getattr(options, name) for name in _FIELDS if getattr(options, name) is not None}
    answer = _submit(config, options.plugins, command)
    if not answer["outcome"]["ok"]:
        raise InputError(answer["outcome"]["error"])
    if flaws := Calibration("", 0, 0, temperature_c=options.temperature_c, c_rate=options.c_rate).flaws:
        logging.warning("the test was made %s, so it counts for less", " and ".join(flaws))
    (health,) = (entry["health"] for entry in answer["status"]["batteries"] if entry["battery"] == options.battery)
    print(f"Calibration {command['id']} is recorded. {options.battery}: {describe_health(health)}")


def _submit(config: Config, plugins: Plugins, command: dict[str, Any]) -> dict[str, Any]:
    """Through the daemon if it runs, and otherwise in its place."""
    deadline_s = time.monotonic() + STARTING_S
    while True:
        try:
            return ask(config.state_dir, command) or _apply_directly(config, plugins, command)
        except StateInUseError:
            if time.monotonic() > deadline_s:
                raise
            time.sleep(0.2)


def _apply_directly(config: Config, plugins: Plugins, command: dict[str, Any]) -> dict[str, Any]:
    from soh_gateway.service.gateway import Gateway
    from soh_gateway.store.database import open_database

    with open_database(config.state_dir) as db:
        gateway = Gateway(db, config, plugins)
        outcome = gateway.command(json.dumps(command).encode(), time.time())
        return {"outcome": asdict(outcome), "status": summarise(db.conn, gateway.analysts)}


COMMAND = Command("calibrate", "enter a measured capacity, whether the daemon runs or not", _configure, _run)
