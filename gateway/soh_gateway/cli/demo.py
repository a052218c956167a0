"""`soh-gateway demo`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from soh_gateway.api.fields import Table
from soh_gateway.cli.options import count
from soh_gateway.config.network import read_web
from soh_gateway.plugins.kinds import Command

LISTEN = "127.0.0.1:8080"


def _configure(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=count, default=0, help="the simulation's random seed; default: %(default)s")
    parser.add_argument("--verbose", action="store_true", help="also print each estimator's answer, and the errors")
    parser.add_argument(
        "--web", nargs="?", const=LISTEN, metavar="ADDRESS", help=f"then serve the page until Ctrl-C; default: {LISTEN}"
    )


def _run(options: Namespace) -> None:
    from soh_gateway.simulation.demo import run_demo

    web = None if options.web is None else read_web(Table({"listen": options.web}, "--web", ["listen"]), Path())
    run_demo(options.plugins, options.seed, web, verbose=options.verbose)


COMMAND = Command("demo", "play two simulated years through the gateway; needs no hardware or broker", _configure, _run)
