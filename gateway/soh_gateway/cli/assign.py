"""`soh-gateway assign`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from soh_gateway.api.errors import InputError
from soh_gateway.api.formatting import describe_health
from soh_gateway.cli.options import add_config
from soh_gateway.cli.submit import submit
from soh_gateway.plugins.kinds import Command


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the options that `fleet assign` shares."""
    parser.add_argument("battery", metavar="VEHICLE", nargs="?", help="its id in the vehicle list")
    parser.add_argument("--nobody", action="store_true", help="in place of a vehicle: keep it out of every history")
    which = parser.add_mutually_exclusive_group(required=True).add_argument
    which("--bay", metavar="ID", help="the vehicle is plugged in here, or will be the next within 30 minutes")
    which("--session", metavar="ID", help="a charge that has ended")
    parser.add_argument("--time", help="with --bay: when that was so, in ISO 8601; default: now")
    parser.add_argument("--confirm", action="store_true", help="overrule a VIN, or a charge elsewhere at that time")


def arguments(options: Namespace) -> dict[str, Any]:
    """The command's arguments beside `battery`."""
    if options.nobody == (options.battery is not None):
        raise InputError("name a vehicle, or give --nobody in its place")
    return {key: getattr(options, key) for key in ("bay", "session", "time", "confirm")}


def _configure(parser: ArgumentParser) -> None:
    add_arguments(parser)
    add_config(parser)


def _run(options: Namespace) -> None:
    name, health = submit(options, "assign", arguments(options))
    print(f"Assignment {name} is recorded.")
    if options.battery:
        print(f"{options.battery}: {describe_health(health)}")


COMMAND = Command("assign", "say whose charge it is at a depot, before, during or after it", _configure, _run)
