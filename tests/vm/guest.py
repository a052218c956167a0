"""The gateway in a `Machine`: installed as the README says, and watched from outside."""

import json
import re
import shutil
import subprocess
import sys
import tomllib
from typing import Any

from .machine import CACHE, HERE, SHARE, Machine

ROOT = HERE.parents[1]
PYTHON = "/opt/soh-gateway/bin/python"
CONFIG = "/etc/soh-gateway/config.toml"
# Compiling every module of every dependency would take most of the run. Root compiles those that it uses.
_PIP = f"[global]\nno-index = yes\nfind-links = {SHARE}/wheels\ncompile = no\ndisable-pip-version-check = yes\n"
_ASK = r"""
import _socket, sys
daemon = _socket.socket(_socket.AF_UNIX)
daemon.connect(sys.argv[1])
daemon.sendall(b'{}\n')
print(open(daemon.detach()).readline())
"""


def share_source(machine: Machine) -> None:
    """Puts the working tree in /root/source, and wheels of all that it needs where the guest's pip finds them."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
    wheels = CACHE / "wheels"
    pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "-c", "constraints.txt", "--wheel-dir", str(wheels)]
    subprocess.run([*pip, "--find-links", str(wheels), *needed], cwd=ROOT, check=True)
    shutil.copytree(wheels, machine.share / "wheels", dirs_exist_ok=True)
    parts = [
        "pyproject.toml",
        "hatch_build.py",
        "README.md",
        "LICENSE",
        "gateway",
        "plugins",
        "models",
        "systemd",
        "benchmarks/speed",
    ]
    subprocess.run(["tar", "cf", machine.share / "source.tar", "--exclude=__pycache__", *parts], cwd=ROOT, check=True)
    machine.write("/etc/pip.conf", _PIP)
    machine.run(f"rm -rf source; mkdir source; tar xf {SHARE}/source.tar -C source")


def readme_commands() -> list[str]:
    """The README's lines that begin with sudo."""
    return re.findall(r"^sudo .*", (ROOT / "README.md").read_text(), re.MULTILINE)


def status(machine: Machine) -> Any:
    """What `soh-gateway status --json` prints."""
    return json.loads(machine.run("soh-gateway status --json"))


def glance(machine: Machine) -> Any:
    """The running daemon's status, straight from its socket. Under emulation that is far quicker than the command."""
    socket = "$(find /var/lib/soh-gateway /run/soh-gateway -type s | head -n 1)"
    return json.loads(wait(machine, f'python3 -SI -c "{_ASK}" {socket}'))["status"]


def wait(machine: Machine, condition: str, seconds: int = 120) -> str:
    """Repeats a shell command until it succeeds, for so long by the guest's clock. Gives what it then printed."""
    return machine.run(f"""
        until found=$({condition} 2>&1); do
            ((SECONDS < {seconds})) || {{ echo "$found"; journalctl -n 40 -u 'soh-*'; soh-gateway status; exit 1; }}
            sleep 2
        done
        echo "$found"
    """)
