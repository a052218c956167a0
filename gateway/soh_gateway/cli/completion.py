"""`soh-gateway completion`."""

from argparse import Action, ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path

from soh_gateway.cli.parser import build_parser
from soh_gateway.plugins.kinds import Command
from soh_gateway.plugins.registry import Plugins

SHELLS = ("bash", "zsh", "tcsh")


def script(plugins: Plugins, shell: str) -> str:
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
    print(script(options.plugins, options.shell))


COMMAND = Command("completion", "print a shell's completion script", _configure, _run)
