"""`soh-gateway replace`."""

from argparse import ArgumentParser, Namespace

from soh_gateway.api.formatting import describe_health
from soh_gateway.cli.options import add_config
from soh_gateway.cli.submit import submit
from soh_gateway.plugins.kinds import Command


def _configure(parser: ArgumentParser) -> None:
    parser.add_argument("battery", metavar="BATTERY", help="its id")
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--time", help="when the new pack went in, in ISO 8601; default: now")
    either.add_argument("--withdraw", metavar="ID", help="cancel a replacement instead; 'status' lists them")
    add_config(parser)


def _run(options: Namespace) -> None:
    if options.withdraw is None:
        name, health = submit(options, "replace", {"time": options.time})
        done = f"Replacement {name} is recorded"
    else:
        _, health = submit(options, "withdraw", {"replacement": options.withdraw})
        done = f"Replacement {options.withdraw} is withdrawn"
    print(f"{done}.\n{options.battery}, pack {health['pack']}: {describe_health(health)}")


COMMAND = Command("replace", "start a new history for a pack that was replaced, and keep the old", _configure, _run)
