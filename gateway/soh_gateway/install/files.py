"""The files that make up the service, and a way to write them that survives a power cut."""

import os
import re
from importlib.metadata import distribution
from pathlib import Path

from soh_gateway.api.errors import InputError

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
    """Afterwards the file is whole, or as it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.new")
    with draft.open("w") as file:
        os.fchown(file.fileno(), -1, group)
        os.fchmod(file.fileno(), mode)
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
