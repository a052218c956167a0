"""Installs the service, and removes it. Either can be repeated, and neither touches the configuration or the record."""

import logging
import os
import pwd
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from soh_gateway.api.errors import GatewayError
from soh_gateway.install import files

NAME = "soh-gateway"
ROOT = Path("/")

log = logging.getLogger(__name__)


def install(program: Path, completions: Mapping[str, str]) -> bool:
    """Returns whether there was a configuration already. A service that is running is restarted."""
    os.umask(0o022)
    texts = files.service_files(program)
    files.write(ROOT / files.USERS, texts.pop(files.USERS))
    _call("systemd-sysusers", Path(files.USERS).name)
    user = pwd.getpwnam(NAME)
    try:
        _call(str(program), "--version", user=user.pw_uid, group=user.pw_gid, extra_groups=[], cwd="/")
    except GatewayError as error:
        folder = program.parents[1]
        raise GatewayError(f"the user {NAME} cannot run {error}. Try: sudo chmod -R a+rX {folder}") from None

    for place, text in (texts | {files.COMPLETIONS[shell]: text for shell, text in completions.items()}).items():
        files.write(ROOT / place, text)
    if (command := ROOT / files.COMMAND).resolve() != program:
        command.parent.mkdir(parents=True, exist_ok=True)
        command.unlink(missing_ok=True)
        command.symlink_to(program)
    if not (state := ROOT / files.STATE).exists():
        state.mkdir(0o750, parents=True)
        os.chown(state, user.pw_uid, user.pw_gid)
    was_configured = os.path.lexists(ROOT / files.CONFIG)
    if not was_configured:
        files.write(ROOT / files.CONFIG, files.source("config.example.toml"), 0o640, user.pw_gid)
    os.sync()  # what pip wrote, too: a vehicle's power may go at any moment

    if _is_booted():
        _call("systemctl", "daemon-reload")
        try:
            _call("systemctl", "restart", "systemd-sysctl")
        except GatewayError as error:
            log.warning("the CAN buffers keep their size until the next boot: %s", error)
        _call("systemctl", "try-restart", NAME)
    return was_configured


def uninstall() -> None:
    """Stops the service and takes its links down. The user stays, since it owns the record."""
    units = ROOT / Path(files.UNIT).parent
    links = [*units.glob(f"*.wants/{NAME}.service"), *units.glob("*.wants/soh-can@*.service")]
    if _is_booted():
        _call("systemctl", "stop", f"{NAME}.servic[e]", "soh-can@*.service")  # a pattern may match nothing
    for path in (*links, *(ROOT / place for place in (*files.SOURCES, *files.COMPLETIONS.values()))):
        path.unlink(missing_ok=True)
    if (command := ROOT / files.COMMAND).is_symlink():  # otherwise it is pip's
        command.unlink()
    if _is_booted():
        _call("systemctl", "daemon-reload")


def _is_booted() -> bool:
    """False in the chroot of a card's image that is being prepared."""
    return (ROOT / "run/systemd/system").is_dir()


def _call(*command: str, **options: Any) -> None:
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    except FileNotFoundError:
        raise GatewayError(f"{command[0]} is missing. The service needs a Linux with systemd") from None
    except PermissionError as error:
        raise GatewayError(f"{command[0]}: {error.strerror}") from None
    if done.returncode:
        cause = " ".join(done.stderr.strip().splitlines()[-2:]) or f"status {done.returncode}"
        raise GatewayError(f"{' '.join(command)}: {cause.rstrip('.')}")
