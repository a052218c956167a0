"""`soh-gateway demo`."""

from argparse import ArgumentParser, Namespace

from soh_gateway.cli.options import count
from soh_gateway.plugins.kinds import Command


def _configure(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=count, default=0, help="of the simulation; default: %(default)s")


def _run(options: Namespace) -> None:
    from soh_gateway.simulation.demo import run_demo

    run_demo(options.plugins, options.seed)


COMMAND = Command("demo", "play two simulated years through the gateway; needs no hardware or broker", _configure, _run)
