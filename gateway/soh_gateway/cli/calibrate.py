"""`soh-gateway calibrate`."""

import logging
from argparse import ArgumentParser, Namespace
from typing import Any

from soh_gateway.cli.options import add_config, positive
from soh_gateway.cli.submit import submit
from soh_gateway.core.values import Calibration
from soh_gateway.core.wording import describe_health
from soh_gateway.plugins.kinds import Command

_FIELDS = ("capacity_ah", "time", "uncertainty_percent", "temperature_c", "c_rate", "note", "replaces", "confirm")


def add_arguments(parser: ArgumentParser) -> None:
    """What `fleet calibrate` takes too."""
    parser.add_argument("battery", metavar="BATTERY", help="its id")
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


def arguments(options: Namespace) -> dict[str, Any]:
    """The command's arguments beside `battery`."""
    return {key: getattr(options, key) for key in _FIELDS}


def _configure(parser: ArgumentParser) -> None:
    add_arguments(parser)
    add_config(parser)


def _run(options: Namespace) -> None:
    name, health = submit(options, "calibrate", arguments(options))
    if flaws := Calibration("", 0, 0, temperature_c=options.temperature_c, c_rate=options.c_rate).flaws:
        logging.warning("the test was made %s, so it counts for less", " and ".join(flaws))
    print(f"Calibration {name} is recorded. {options.battery}: {describe_health(health)}")


COMMAND = Command("calibrate", "enter a measured capacity, whether the daemon runs or not", _configure, _run)
