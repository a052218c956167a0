"""Passwords, tokens and keys: where their files are, and reading them."""

import os
from pathlib import Path

from soh_gateway.api.errors import InputError
from soh_gateway.files import read_text

LARGEST_BYTES = 16_384
CREDENTIAL_STORE = Path("/etc/credstore")
SECRET = "a file, or a [systemd credential](service.md#secrets)"  # in the help of keys


def find_secret(name: str, folder: Path) -> Path:
    """The service's systemd credential of that name, or else the file in `folder`, or else the credential's source."""
    places = (Path(os.environ.get("CREDENTIALS_DIRECTORY") or folder), folder, CREDENTIAL_STORE)
    return next((place / name for place in places if os.access(place / name, os.F_OK)), folder / name)


def read_secret(path: Path, setting: str) -> str:
    """The one line in a file, as any editor saves it. Errors name the `setting`, and never the content."""
    text = read_text(path, f"Check {setting}", LARGEST_BYTES)
    if "\ufffd" in text:
        raise InputError(f"{path}: not UTF-8 text. Check {setting}")
    if len(lines := [line for line in text.split("\n") if line.strip()]) != 1:
        raise InputError(f"{path}: the file must hold one line, with the secret alone. Check {setting}")
    return lines[0]
