"""Lines of a user's text file, plain or gzipped."""

import codecs
import gzip
import io
import logging
import zlib
from collections.abc import Iterator
from pathlib import Path

from soh_gateway.core.errors import InputError

LONGEST_LINE = 65_536

log = logging.getLogger(__name__)


def read_lines(path: Path, *, quiet: bool = False) -> Iterator[str]:
    """The lines, each with its "\\n" unless the file ends without one. A cut-off gzip gives what it holds."""
    try:
        with path.open("rb") as file:
            if not file.seekable():
                raise InputError(f"{path}: a pipe cannot be read twice. Save its content to a file first")
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            start = stream.peek(4)
            if start.startswith(b"PK\x03\x04"):
                raise InputError(f"{path}: this is a workbook or a zip archive. Save or unpack it as text (CSV)")
            is_utf16 = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            text = io.TextIOWrapper(stream, "utf-16" if is_utf16 else "utf-8-sig", errors="replace")
            while line := text.readline(LONGEST_LINE):
                if len(line) == LONGEST_LINE:
                    raise InputError(f"{path}: a line has over {LONGEST_LINE} characters. Is it a text file?")
                yield line
    except EOFError:
        if not quiet:
            log.warning("%s: the gzip file is cut short; what it holds was read", path)
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is damaged ({error}). Copy it again") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions") from None
