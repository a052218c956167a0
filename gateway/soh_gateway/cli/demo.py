"""`soh-gateway demo`."""

from argparse import Namespace
from pathlib import Path

from soh_gateway.api.errors import InputError
from soh_gateway.api.fields import Table
from soh_gateway.config.network import read_web
from soh_gateway.simulation.demo import run_demo
from soh_gateway.simulation.fleet_demo import run_fleet_demo


def run(options: Namespace) -> None:
    """Plays the demo, and then serves its page if that is asked for."""
    if options.fleet:
        if options.verbose or options.web is not None:
            raise InputError("--verbose and --web are for the demo of one pack. Leave them out, or leave out --fleet")
        run_fleet_demo(options.plugins, options.seed)
        return
    web = None if options.web is None else read_web(Table({"listen": options.web}, "--web", ["listen"]), Path())
    run_demo(options.plugins, options.seed, web, verbose=options.verbose)
