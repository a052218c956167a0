"""A TOML file as editors and word processors save it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from soh_gateway.api.errors import InputError
from soh_gateway.files import read_text

LARGEST_BYTES = 1_000_000
_QUOTES = {0x201C: '"', 0x201D: '"', 0x201E: '"', 0x2018: "'", 0x2019: "'", 0xA0: " "}
_HINTS = (
    (r"=\s*-?\d+,\d", "Write a decimal point, not a comma"),
    (r'=\s*"[^"]*\\', "Write a path with /, or in single quotes"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case"),
    (r"=\s*-?[\d.]+\s*[A-Za-z%]", "Leave the unit out"),
    (r"=\s*[A-Za-z/]", "Put text in double quotes"),
    (r"^\s*\w+\s*:", "Write = between a key and its value"),
)


def read_toml(path: Path, fix: str) -> dict[str, Any]:
    """The values in a TOML file. `fix` is the advice for a file that cannot be opened."""
    text = read_text(path, fix, LARGEST_BYTES)
    for number, line in enumerate(text.split("\n"), 1):  # a comment may be in any encoding
        if "\ufffd" in re.sub(r"""^((?:[^#"']|"[^"]*"|'[^']*')*+)#.*""", r"\1", line):
            raise InputError(f"{path}: line {number} is not UTF-8 text. Save the file as UTF-8")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:  # only then, since such characters may stand within text
            return tomllib.loads(text.translate(_QUOTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}{_hint(text, str(error))}") from None


def _hint(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    return next((f". {hint}" for pattern, hint in _HINTS if re.search(pattern, line)), "")
