"""The bytes or the lines of a user's file, plain or gzipped."""

import codecs
import gzip
import io
import logging
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from soh_gateway.api.errors import InputError

LONGEST_LINE = 65_536
MOST_RATIO, FREE_BYTES = 500, 4_000_000  # measurements pack to a tenth or so, and only padding to a 500th
_ZIP = b"PK\x03\x04"

log = logging.getLogger(__name__)


def unpacks_too_far(unpacked: int, packed: int) -> bool:
    """Whether so few bytes have given more than any recording would."""
    return unpacked > FREE_BYTES + MOST_RATIO * packed


class _Unpacked(io.RawIOBase):
    """A gzip file's content. One that is cut off gives what it holds."""

    def __init__(self, path: Path, file: io.BufferedReader, quiet: bool) -> None:
        self._path, self._file, self._quiet = path, file, quiet
        self._gzip = gzip.GzipFile(fileobj=file)
        self._size = 0
        self.is_cut = False

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            size = self._gzip.readinto1(buffer)
        except EOFError:
            if not self._quiet and not self.is_cut:
                log.warning("%s: the gzip file is cut short; what it holds was read", self._path)
            self.is_cut = True
            return 0
        self._size += size
        if unpacks_too_far(self._size, self._file.tell()):
            raise InputError(f"{self._path}: it unpacks to over {MOST_RATIO} times its size. Unpack it, if it is data")
        return size


@contextmanager
def open_bytes(path: Path, *, quiet: bool = False) -> Iterator[io.BufferedReader]:
    """The file's content. Whatever keeps it from being read is an InputError."""
    try:
        with path.open("rb") as file:
            if not file.seekable():
                raise InputError(f"{path}: a pipe cannot be read twice. Save its content to a file first")
            is_packed = file.peek(2)[:2] == b"\x1f\x8b"
            yield io.BufferedReader(_Unpacked(path, file, quiet), 1 << 16) if is_packed else file
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is damaged ({error}). Copy it again") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions") from None


def check_packing(path: Path) -> None:
    """Refuses a gzip file that unpacks too far, before any time is spent on parsing it."""
    with open_bytes(path, quiet=True) as stream:
        while isinstance(stream.raw, _Unpacked) and stream.read(1 << 20):
            pass


def _unicode_encoding(start: bytes) -> str | None:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if re.match(rb"(?:[\t-~]\0){4}|(?:\0[\t-~]){4}", start):
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig" if start.startswith(codecs.BOM_UTF8) else None


def utf8_mark(start: bytes, encoding: str | None) -> bytes | None:
    """The byte order mark, perhaps empty, of a text that `read_lines` would read as UTF-8. None for any other file."""
    if start.startswith(_ZIP):
        return None
    return {"utf-8": b"", "utf-8-sig": codecs.BOM_UTF8}.get(_unicode_encoding(start) or encoding or "utf-8")


def is_cut(stream: io.BufferedReader) -> bool:
    """Whether what `open_bytes` gave has ended too soon."""
    return isinstance(stream.raw, _Unpacked) and stream.raw.is_cut


def line_too_long(path: Path) -> InputError:
    """The error for a line of LONGEST_LINE characters or more."""
    return InputError(f"{path}: a line has over {LONGEST_LINE} characters. Is it a text file?")


def read_lines(path: Path, *, quiet: bool = False, encoding: str | None = None) -> Iterator[str]:
    """The lines, each with its "\\n" unless the file ends without one. A cut-off gzip gives its whole lines.

    `encoding`, by default UTF-8, is that of a file whose first bytes show none.
    """
    with open_bytes(path, quiet=quiet) as stream:
        start = stream.peek(8)
        if start.startswith(_ZIP):
            raise InputError(f"{path}: this is a workbook or a zip archive. Save or unpack it as text")
        text = io.TextIOWrapper(stream, _unicode_encoding(start) or encoding or "utf-8", errors="replace")
        while line := text.readline(LONGEST_LINE):
            if len(line) == LONGEST_LINE:
                raise line_too_long(path)
            if line[-1] == "\n" or not is_cut(stream):
                yield line
