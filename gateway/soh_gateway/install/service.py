"""Installs the systemd service, and removes it. Either can be repeated, and keeps the configuration and database."""

import logging
import os
import pwd
import re
import subprocess
from collections.abc import Mapping
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.store.state_dir import replace_durably

COMMAND = "usr/local/bin/soh-gateway"
CONFIG = "etc/soh-gateway/config.toml"
STATE = "var/lib/soh-gateway"
UNIT = "etc/systemd/system/soh-gateway.service"
USERS = "etc/sysusers.d/soh-gateway.conf"
SOURCES = {
    USERS: "soh-gateway.sysusers",
    "etc/sysctl.d/30-soh-gateway.conf": "soh-gateway.sysctl",
    "etc/systemd/system/soh-can@.service": "soh-can@.service",
    UNIT: "soh-gateway.service",
    "etc/systemd/system/soh-fleet-learn.service": "soh-fleet-learn.service",
    "etc/systemd/system/soh-fleet-learn.timer": "soh-fleet-learn.timer",
}
COMPLETIONS = {
    "bash": "usr/local/share/bash-completion/completions/soh-gateway",
    "zsh": "usr/local/share/zsh/site-functions/_soh-gateway",
}
_USUAL_PROGRAM = "/opt/soh-gateway/bin/soh-gateway"
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")  # by the unit's sandbox
MOVE = (
    "Install it for the whole system: sudo python3 -m venv /opt/soh-gateway && sudo /opt/soh-gateway/bin/pip install . "
    f"&& sudo {_USUAL_PROGRAM} install"
)
NAME = "soh-gateway"
ROOT = Path("/")

log = logging.getLogger(__name__)


def source(name: str) -> str:
    """One of the files in the repository's `systemd` folder."""
    package = Path(__file__).parent
    folder = package / "systemd" if (package / "systemd").is_dir() else package.parents[2] / "systemd"
    return (folder / name).read_text()


def service_files(program: Path) -> dict[str, str]:
    """The texts by their place, for a service that runs `program`."""
    return {place: source(name).replace(_USUAL_PROGRAM, str(program)) for place, name in SOURCES.items()}


def find_program() -> Path:
    """The `soh-gateway` script of this installation, if the service would be able to run it."""
    scripts = [file for file in distribution("soh-gateway").files or () if file.match("bin/soh-gateway")]
    if not scripts:
        raise InputError(f"this installation has no soh-gateway script. {MOVE}")
    program = Path(str(scripts[0].locate())).resolve()
    for path in (program, Path(__file__).resolve().parents[1]):
        check_place(path)
    return program


def check_place(path: Path) -> None:
    """Raises InputError for a part of the program that the unit could not reach or name."""
    if hidden := next((folder for folder in _HIDDEN if path.is_relative_to(folder)), None):
        raise InputError(f"{path} is in {hidden}, which the service cannot see. {MOVE}")
    if not re.fullmatch(r"[\w/.+@-]+", str(path)):
        raise InputError(f"{str(path)!r} has a space or another character that a unit would misread. {MOVE}")


def write(path: Path, text: str, mode: int = 0o644, group: int = -1) -> None:
    """Writes a file so that after a power cut it is whole, or as it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.new")
    with draft.open("w") as file:
        os.fchown(file.fileno(), -1, group)
        os.fchmod(file.fileno(), mode)
        file.write(text)
    replace_durably(draft, path)


def install(program: Path, completions: Mapping[str, str]) -> bool:
    """Installs the service, and restarts it if it runs. Returns whether there was a configuration already."""
    os.umask(0o022)
    texts = service_files(program)
    write(ROOT / USERS, texts.pop(USERS))
    _call("systemd-sysusers", Path(USERS).name)
    user = pwd.getpwnam(NAME)
    try:
        _call(str(program), "--version", user=user.pw_uid, group=user.pw_gid, extra_groups=[], cwd="/")
    except GatewayError as error:
        folder = program.parents[1]
        raise GatewayError(f"the user {NAME} cannot run {error}. Try: sudo chmod -R a+rX {folder}") from None

    for place, text in (texts | {COMPLETIONS[shell]: text for shell, text in completions.items()}).items():
        write(ROOT / place, text)
    if (command := ROOT / COMMAND).resolve() != program:
        command.parent.mkdir(parents=True, exist_ok=True)
        command.unlink(missing_ok=True)
        command.symlink_to(program)
    if not (state := ROOT / STATE).exists():
        state.mkdir(0o750, parents=True)
        os.chown(state, user.pw_uid, user.pw_gid)
    was_configured = os.path.lexists(ROOT / CONFIG)
    if not was_configured:
        write(ROOT / CONFIG, source("config.example.toml"), 0o640, user.pw_gid)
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
    """Stops the service and takes its links down. The user stays, since it owns the database."""
    units = ROOT / Path(UNIT).parent
    patterns = (f"{NAME}.servic[e]", "soh-can@*.service", "soh-fleet-learn.*")  # unlike a name, one may match nothing
    links = [link for pattern in patterns for link in units.glob(f"*.wants/{pattern}")]
    if _is_booted():
        _call("systemctl", "stop", *patterns)
    for path in (*links, *(ROOT / place for place in (*SOURCES, *COMPLETIONS.values()))):
        path.unlink(missing_ok=True)
    if (command := ROOT / COMMAND).is_symlink():  # otherwise it is pip's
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
