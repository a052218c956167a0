"""`soh-gateway calibrate`."""

import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields
from typing import Any

from soh_gateway.api.errors import InputError
from soh_gateway.api.formatting import describe_health
from soh_gateway.api.values import Calibration
from soh_gateway.cli.options import add_config, positive
from soh_gateway.cli.submit import submit
from soh_gateway.health.flagged_tests import UNCONFIRMED, published_flags
from soh_gateway.plugins.kinds import Command

_OPTIONAL = [field.name for field in fields(Calibration) if field.default is not MISSING]
_FIELDS = ("capacity_ah", "time", *_OPTIONAL, "replaces", "confirm")


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the options that `fleet calibrate` shares."""
    parser.add_argument("battery", metavar="BATTERY", help="its id")
    parser.add_argument("--capacity-ah", type=positive, metavar="X", help="the measured capacity")
    parser.add_argument("--time", help="when it was measured, in ISO 8601; default: now, or that of the corrected test")
    parser.add_argument(
        "--uncertainty-percent", type=positive, metavar="X", help="half the 90 %% interval; default: 1.5"
    )
    parser.add_argument("--temperature-c", type=float, metavar="X", help="of the pack during the test")
    parser.add_argument("--c-rate", type=positive, metavar="X", help="of the discharge")
    parser.add_argument("--note", help="free text, kept with the test")
    parser.add_argument("--replaces", metavar="ID", help="a test to correct; what is not given again is kept")
    names = [key.replace("_", "-") for key in _OPTIONAL]
    parser.add_argument(
        "--clear",
        action="append",
        default=[],
        choices=names,
        metavar="NAME",
        help=f"with --replaces, do not keep this: {', '.join(names)}; may be repeated",
    )
    parser.add_argument("--confirm", action="store_true", help="vouch for a test that is surprising, or flagged")


def arguments(options: Namespace) -> dict[str, Any]:
    """The command's arguments beside `battery`."""
    if options.capacity_ah is None and options.replaces is None:
        raise InputError("--capacity-ah is required, unless --replaces names a test whose capacity is kept")
    return {key: getattr(options, key) for key in _FIELDS}


def warnings(health: Mapping[str, Any] | None, entered: str) -> Iterator[str]:
    """The lines that warn of the test just entered if it is flagged, and of any other that is still unconfirmed."""
    for name, flag in published_flags(health).items():
        if flag["state"] == UNCONFIRMED:
            yield flag["message"]
            yield f"If it is right, confirm it: --replaces {name} --confirm"
            yield f"If it is wrong, correct it: --replaces {name} --capacity-ah X"
        elif name == entered:
            yield flag["message"]
            yield f"If the date is wrong, correct it: --replaces {name} --time TIME"


def _configure(parser: ArgumentParser) -> None:
    add_arguments(parser)
    parser.add_argument("--withdraw", metavar="ID", help="cancel a test instead")
    add_config(parser)


def _run(options: Namespace) -> None:
    if options.withdraw is None:
        name, health = submit(options, "calibrate", arguments(options))
        done = f"Test {name} is recorded"
    elif options.clear or any(getattr(options, key) for key in _FIELDS):
        raise InputError("--withdraw takes no values of a test. To correct one, use --replaces")
    else:
        name, health = submit(options, "withdraw", {"calibration": options.withdraw})
        done = f"Test {options.withdraw} is withdrawn"
    if flaws := Calibration("", 0, 0, temperature_c=options.temperature_c, c_rate=options.c_rate).flaws:
        logging.warning("the test was made %s, so it counts for less", " and ".join(flaws))
    for text in warnings(health, name):
        logging.warning("%s", text)
    print(f"{done}.\n{options.battery}: {describe_health(health)}")


COMMAND = Command("calibrate", "enter the result of a capacity test, whether the daemon runs or not", _configure, _run)
