"""Passwords, tokens and keys: where their files are, and reading them."""

import codecs
import os
import re
from pathlib import Path

from soh_gateway.api.errors import InputError

LARGEST_BYTES = 16_384
CREDENTIAL_STORE = Path("/etc/credstore")
SECRET = "a file, or a [systemd credential](security.md#secrets)"  # in the help of keys


def find_secret(name: str, folder: Path) -> Path:
    """The service's systemd credential of that name, or else the file in `folder`, or else the credential's source."""
    places = (Path(os.environ.get("CREDENTIALS_DIRECTORY") or folder), folder, CREDENTIAL_STORE)
    return next((place / name for place in places if os.access(place / name, os.F_OK)), folder / name)


def read_secret(path: Path, setting: str) -> str:
    """The one line in a file, as any editor saves it. Errors name the `setting`, and never the content."""
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_BYTES + 1)
        text = content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "not UTF-8 text"
        raise InputError(f"{path}: {cause}. Check {setting}") from None
    lines = [line for line in re.split("[\r\n]", text.rstrip("\x1a\0")) if line.strip()]
    if len(lines) != 1 or len(content) > LARGEST_BYTES:
        raise InputError(f"{path}: the file must hold one line, with the secret alone. Check {setting}")
    return lines[0]
