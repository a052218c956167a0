"""The parser of the command line, and `soh-gateway completion`, which makes a shell's script from it."""

import logging
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Iterator
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from pkgutil import iter_modules
from typing import NoReturn

from soh_gateway import cli
from soh_gateway.plugins.kinds import Command
from soh_gateway.plugins.registry import Plugins

SHELLS = ("bash", "zsh", "tcsh")

log = logging.getLogger(__name__)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See '{self.prog} --help'\n")


def build_parser(plugins: Plugins, wanted: str = "") -> ArgumentParser:
    """The parser of all commands, or of `wanted` alone if that is built in, so that it starts without plugins."""
    parser = _Parser(
        prog="soh-gateway", description="Battery state of health from ordinary charges.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('soh-gateway')}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _commands(plugins, wanted):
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


def _commands(plugins: Plugins, wanted: str) -> list[Command]:
    """Every `Command` in this package's modules is built in. The module of the wanted one's name is tried first."""
    found: dict[str, Command] = {}
    for name in sorted((module.name for module in iter_modules(cli.__path__)), key=lambda name: name != wanted):
        members = vars(import_module(f"{cli.__name__}.{name}")).values()
        found |= {member.name: member for member in members if isinstance(member, Command)}
        if wanted in found:
            return [found[wanted]]
    return [*(found[name] for name in sorted(found)), *plugins.all("command").values()]


def completion_script(plugins: Plugins, shell: str) -> str:
    """Completes the commands, their options, paths, and the protocols that are installed now."""
    import shtab

    parser = build_parser(plugins)
    for action in _actions(parser):
        if "--protocol" in action.option_strings:
            action.choices = sorted(plugins.all("protocol"))
        elif action.type is Path or str(action.metavar).startswith(("FILE", "DIR")):
            action.complete = shtab.DIRECTORY if action.metavar == "DIR" else shtab.FILE  # type: ignore[attr-defined]
    return str(shtab.complete(parser, shell))


def _actions(parser: ArgumentParser) -> Iterator[Action]:
    for action in parser._actions:
        yield action
        if isinstance(action.choices, dict):
            for choice in action.choices.values():
                if isinstance(choice, ArgumentParser):
                    yield from _actions(choice)


def _configure(parser: ArgumentParser) -> None:
    parser.add_argument("shell", choices=SHELLS, help="'install' sets up bash and zsh by itself")


def _run(options: Namespace) -> None:
    print(completion_script(options.plugins, options.shell))


COMMAND = Command("completion", "print a shell's completion script", _configure, _run)
