"""`soh-gateway demo`."""

from argparse import Namespace
from pathlib import Path

from soh_gateway.api.fields import Table
from soh_gateway.config.network import read_web
from soh_gateway.simulation.demo import run_demo


def run(options: Namespace) -> None:
    """Plays the demo, and then serves its page if that is asked for."""
    web = None if options.web is None else read_web(Table({"listen": options.web}, "--web", ["listen"]), Path())
    run_demo(options.plugins, options.seed, web, verbose=options.verbose)
