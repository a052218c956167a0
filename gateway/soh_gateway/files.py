"""Reads a user's file, plain or gzipped, as bytes, as text or as CSV rows. Every fault is an InputError."""

import codecs
import csv
import gzip
import io
import itertools
import logging
import math
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from soh_gateway.api.errors import InputError

LONGEST_LINE = 65_536
MOST_RATIO, FREE_BYTES = 500, 8 << 20  # measured: real logs unpack to 5 to 30 times their size, and only padding to 500
ZIP_START, XLS_START = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # an .xlsx workbook is a zip archive
_DECLARED = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8-sig",
}  # fmt: skip

log = logging.getLogger(__name__)


def check_ratio(path: Path, packed: int, unpacked: int) -> None:
    """Refuses a file whose compressed bytes unpack to far more than any recording would."""
    if unpacked > FREE_BYTES + MOST_RATIO * packed:
        raise InputError(
            f"{path}: it unpacks to over {MOST_RATIO} times its size. If it is data, save it uncompressed, as text"
        )


class Gunzipped(io.RawIOBase):
    """The content of a gzip file. A file that is cut off gives what it holds."""

    def __init__(self, path: Path, file: io.BufferedReader, quiet: bool) -> None:
        self._path, self._file, self._quiet = path, file, quiet
        self._gzip = gzip.GzipFile(fileobj=file)
        self.size, self.is_cut = 0, False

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
        self.size += size
        check_ratio(self._path, self._file.tell(), self.size)
        return size


@contextmanager
def open_bytes(path: Path, *, quiet: bool = False) -> Iterator[io.BufferedReader]:
    """Opens a file, and unpacks it if it is gzipped. Unless `quiet`, it warns of a gzip file that is cut off."""
    try:
        with path.open("rb") as file:
            if not file.seekable():
                raise InputError(f"{path}: a pipe cannot be read twice. Save its content to a file first")
            is_packed = file.peek(2)[:2] == b"\x1f\x8b"
            yield io.BufferedReader(Gunzipped(path, file, quiet), 1 << 16) if is_packed else file
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is damaged ({error}). Copy it again") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions") from None


def is_cut(stream: io.BufferedReader) -> bool:
    """Whether a stream from `open_bytes` has ended too soon."""
    return isinstance(stream.raw, Gunzipped) and stream.raw.is_cut


def check_gzip(path: Path, most_bytes: float = math.inf) -> None:
    """Unpacks a gzip file up to `most_bytes`, so that a bad one is refused before any time is spent on parsing it."""
    with open_bytes(path, quiet=True) as stream:
        while isinstance(stream.raw, Gunzipped) and stream.raw.size < most_bytes and stream.read(1 << 20):
            pass


def declared_encoding(start: bytes) -> str | None:
    """The encoding that a byte order mark declares. Without one, only UTF-16 has a zero byte beside each letter."""
    if re.match(rb"(?:[\t-~]\0){4}|(?:\0[\t-~]){4}", start):
        return "utf-16-le" if start[0] else "utf-16-be"
    return next((name for mark, name in _DECLARED.items() if start.startswith(mark)), None)


def _as_text(path: Path, stream: IO[bytes], start: bytes, encoding: str = "utf-8") -> io.TextIOWrapper:
    """The one place where bytes become text. Lines end in LF, and a byte that is no character becomes U+FFFD."""
    if start.startswith((ZIP_START, XLS_START)):
        raise InputError(f"{path}: this is a workbook or a zip archive. Save it as CSV, or unpack it")
    return io.TextIOWrapper(stream, declared_encoding(start) or encoding, errors="replace")


def read_text(path: Path, fix: str, most_bytes: int = 20_000_000) -> str:
    """The text of a short file, such as a configuration or a list. `fix` is the advice if it cannot be read."""
    try:
        with path.open("rb") as file:
            content = file.read(most_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}. {fix}") from None
    if len(content) > most_bytes:
        raise InputError(f"{path}: the file has over {most_bytes:,} bytes. {fix}")
    return _as_text(path, io.BytesIO(content), content).read().rstrip("\x1a\0")


def line_too_long(path: Path) -> InputError:
    """The error for a line of LONGEST_LINE characters or more."""
    return InputError(f"{path}: a line has over {LONGEST_LINE} characters. Is it a text file?")


def read_lines(path: Path, *, quiet: bool = False, encoding: str = "utf-8") -> Iterator[str]:
    """The lines of a file of any length, with their ends. `encoding` is for a file that declares none."""
    return itertools.chain.from_iterable(map(io.StringIO, read_pieces(path, quiet=quiet, encoding=encoding)))


def read_pieces(path: Path, *, quiet: bool = False, encoding: str = "utf-8") -> Iterator[str]:
    """The same text, many whole lines at a time. A gzip file that is cut off gives only its whole lines."""
    with open_bytes(path, quiet=quiet) as stream:
        text = _as_text(path, stream, stream.peek(8), encoding)
        while piece := text.read(LONGEST_LINE - 1) + text.readline(LONGEST_LINE):  # only its last line can be too long
            last = piece.rfind("\n", 0, -1) + 1
            if len(piece) - last >= LONGEST_LINE:
                yield piece[:last]
                raise line_too_long(path)
            yield piece[:last] if is_cut(stream) and piece[-1] != "\n" else piece


def read_csv(
    path: Path, lines: Iterable[str], separator: str, *, first: int = 1, most: int | None = None, strict: bool = False
) -> tuple[list[int], list[list[str]]]:
    """The line on which each CSV row begins, and its cells. If `strict`, a stray quotation mark is an error."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    numbers, rows = [first], []
    try:
        for cells in itertools.islice(reader, most):
            more = first + reader.line_num - numbers[-1] - 1  # a quoted cell may hold line ends
            if strict and more and any(cell.count(separator) >= more * (len(cells) - 1) for cell in cells):
                raise csv.Error(f"one quoted cell takes in the rows up to line {numbers[-1] + more}")
            numbers.append(first + reader.line_num)
            rows.append(cells)
    except csv.Error as error:
        raise InputError(f"{path}: line {numbers[-1]}: {error}. Check the quotation marks") from None
    return numbers[:-1], rows
