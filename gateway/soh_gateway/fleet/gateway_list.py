"""Reads the file of `--gateways`."""

import re
from pathlib import Path

from soh_gateway.api.errors import InputError
from soh_gateway.files import read_text
from soh_gateway.messages.topics import is_id

_HEADS = ("gateway", "gateways", "id")


def read_gateways(path: Path) -> list[str]:
    """The ids, one a line, with `#` before a comment. Of a CSV file, such as `fleet --csv` writes, the first column."""
    text = read_text(path, "Name a file with one gateway's id a line")
    gateways: dict[str, None] = {}
    for number, line in enumerate(text.splitlines(), 1):
        name = re.split("[,;\t#]", line.strip())[0].strip().strip("\"'")
        if not name or (not gateways and name.lower() in _HEADS):
            continue
        if not is_id(name):
            raise InputError(f"{path}: line {number}: {name[:70]!r} is not a gateway's id. Write one id a line")
        gateways[name] = None
    if not gateways:
        raise InputError(f"{path} names no gateway. Write one id a line")
    return list(gateways)
