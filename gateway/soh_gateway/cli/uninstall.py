"""`soh-gateway uninstall`."""

from argparse import Namespace

from soh_gateway.cli.install import require_root
from soh_gateway.plugins.kinds import Command


def _run(_options: Namespace) -> None:
    from soh_gateway.install import files, system

    require_root("uninstall")
    system.uninstall()
    print("The service is removed. These are kept, for you to delete or for the next install:")
    print(f"  the record in /{files.STATE}, and the user {system.NAME} who owns it")
    print(f"  the configuration, /{files.CONFIG}")
    print("  the program, where pip put it")


COMMAND = Command(
    "uninstall", "stop and remove the service; the record and the configuration stay", lambda _: None, _run
)
