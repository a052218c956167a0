"""The parser of the command line, made from the built-in commands and the plugins' ones."""

import logging
from argparse import ArgumentParser
from importlib import import_module
from importlib.metadata import version
from pkgutil import iter_modules
from typing import NoReturn

from soh_gateway import cli
from soh_gateway.plugins.kinds import Command
from soh_gateway.plugins.registry import Plugins

log = logging.getLogger(__name__)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See '{self.prog} --help'\n")


def build_parser(plugins: Plugins, wanted: str = "") -> ArgumentParser:
    """If `wanted` names a built-in command, the parser has that one alone, and no plugin is loaded for it."""
    parser = _Parser(
        prog="soh-gateway", description="Battery state of health from ordinary charges.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('soh-gateway')}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    names = [found.name for found in iter_modules(cli.__path__)]
    alone = _built_in([wanted]) if wanted in names else []
    for command in alone or (*_built_in(names), *plugins.all("command").values()):
        if command.name in subparsers.choices:
            log.warning("a plugin's command %r is left out, since that name is taken", command.name)
            continue
        subparser = subparsers.add_parser(
            command.name, help=command.summary, description=command.summary, allow_abbrev=False
        )
        subparser.set_defaults(run=command.run, plugins=plugins)
        try:
            command.configure(subparser)
        except Exception as error:  # a plugin's command must not take the others down with it
            log.warning("the command %r could not be set up: %r", command.name, error)
    return parser


def _built_in(names: list[str]) -> list[Command]:
    """The `COMMAND` of each of these modules that has one."""
    modules = (import_module(f"{cli.__name__}.{name}") for name in names)
    return [module.COMMAND for module in modules if hasattr(module, "COMMAND")]
