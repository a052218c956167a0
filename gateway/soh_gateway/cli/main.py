"""The `soh-gateway` command: dispatch, logging and exit statuses."""

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from pkgutil import iter_modules
from typing import NoReturn

from soh_gateway import cli
from soh_gateway.core.errors import GatewayError, InputError
from soh_gateway.plugins.kinds import Command
from soh_gateway.plugins.registry import Plugins


def _built_in() -> list[Command]:
    """The `COMMAND` of each module in this package that has one."""
    modules = (import_module(f"{cli.__name__}.{found.name}") for found in iter_modules(cli.__path__))
    return [module.COMMAND for module in modules if hasattr(module, "COMMAND")]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See '{self.prog} --help'\n")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command. A command finds the `Plugins` in its options, as `plugins`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may lack the degree sign
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.basicConfig(handlers=[handler])
    logging.getLogger("can").setLevel(logging.ERROR)  # its faults reach us as exceptions
    installed = Plugins()
    parser = _Parser(
        prog="soh-gateway", description="Battery state of health from ordinary charges.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('soh-gateway')}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (*_built_in(), *installed.all("command").values()):
        if command.name in subparsers.choices:
            logging.warning("a plugin's command %r is left out, since that name is taken", command.name)
            continue
        subparser = subparsers.add_parser(
            command.name, help=command.summary, description=command.summary, allow_abbrev=False
        )
        subparser.set_defaults(run=command.run, plugins=installed)
        try:
            command.configure(subparser)
        except Exception as error:  # a plugin's command must not take the daemon down with it
            logging.warning("the command %r could not be set up: %r", command.name, error)
    options = parser.parse_args(arguments)
    try:
        options.run(options)
        sys.stdout.flush()
    except BrokenPipeError:  # as in `decode | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (GatewayError, OSError) as error:
        print(f"soh-gateway: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    return 0
