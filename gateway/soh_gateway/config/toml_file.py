"""A TOML file as editors and word processors save it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from soh_gateway.api.errors import InputError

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
    """`fix` is the advice for a file that cannot be opened."""
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. {fix}") from None
    if len(content) > LARGEST_BYTES:
        raise InputError(f"{path}: the file has over {LARGEST_BYTES} bytes. {fix}")
    text = re.sub(r"\r\n?", "\n", _decoded(content, path)).rstrip("\x1a\0")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:  # only then, since such characters may stand within text
            return tomllib.loads(text.translate(_QUOTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}{_hint(text, str(error))}") from None


def _decoded(content: bytes, path: Path) -> str:
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        # In another encoding, ASCII is still ASCII. Nothing else can be trusted, but a comment need not be.
        text = content.decode("ascii", errors="replace")
    for number, line in enumerate(text.splitlines(), 1):
        if "\ufffd" in re.sub(r"""^((?:[^#"']|"[^"]*"|'[^']*')*+)#.*""", r"\1", line):
            raise InputError(f"{path}: line {number} is not UTF-8 text. Save the file as UTF-8")
    return text


def _hint(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    return next((f". {hint}" for pattern, hint in _HINTS if re.search(pattern, line)), "")
