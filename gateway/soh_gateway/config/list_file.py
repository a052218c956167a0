"""A short list that a user keeps, as any editor or spreadsheet saves it."""

import codecs
import re
from pathlib import Path

from soh_gateway.api.errors import InputError

LARGEST_BYTES = 20_000_000


def read_list(path: Path, fix: str) -> str:
    """The text. Only ASCII matters in such a list, so any other encoding passes for UTF-8."""
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}. {fix}") from None
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a workbook. Save it as CSV")
    if len(content) > LARGEST_BYTES:
        raise InputError(f"{path}: the file has over {LARGEST_BYTES:,} bytes. {fix}")
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    return re.sub(r"\r\n?", "\n", text).rstrip("\x1a\0")
