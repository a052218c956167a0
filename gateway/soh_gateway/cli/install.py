"""`soh-gateway install`."""

import os
from argparse import Namespace

from soh_gateway.api.errors import InputError
from soh_gateway.plugins.kinds import Command


def require_root(command: str) -> None:
    """Raises InputError for any other user."""
    if os.geteuid() != 0:
        raise InputError(f"{command} changes the system, so it must run as root. Put sudo before it")


def _run(options: Namespace) -> None:
    from soh_gateway.cli.completion import script
    from soh_gateway.install import files, system

    require_root("install")
    if system.install(files.find_program(), {shell: script(options.plugins, shell) for shell in files.COMPLETIONS}):
        print("Installed. The configuration and the record are as they were.")
    else:
        print(f"Installed. Edit /{files.CONFIG}, or let 'soh-gateway doctor --write-config' make one. Then:")
        print("  sudo systemctl enable --now soh-can@can0 soh-gateway")


COMMAND = Command(
    "install", "set up or upgrade the systemd service, its user and its configuration", lambda _: None, _run
)
