"""The bytes of a log that may be gzipped, and the limit on what it unpacks to."""

import gzip
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedIOBase
from pathlib import Path

from soh_gateway.api.errors import InputError

FREE_BYTES, HIGHEST_RATIO = 8 << 20, 200  # real logs unpack to 5 to 30 times their size


def first_bytes(path: Path) -> bytes:
    """How the unpacked content begins; empty if it cannot be read."""
    with suppress(OSError, EOFError, InputError), opened(path) as stream:
        return stream.read(16)
    return b""


def check_ratio(path: Path, packed: int, unpacked: int) -> None:
    if unpacked > FREE_BYTES + HIGHEST_RATIO * packed:
        raise InputError(
            f"{path}: it unpacks to over {HIGHEST_RATIO} times its size, as no real log does. "
            "If it is one, unpack it first"
        )


def check_gzip(path: Path, most_bytes: float) -> None:
    """Refuses a gzip bomb before anything parses it. Other faults are for the pass that reads the frames."""
    with suppress(EOFError, gzip.BadGzipFile, zlib.error), path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file)
        while stream.tell() < most_bytes and stream.read(1 << 20):
            check_ratio(path, file.tell(), stream.tell())


@contextmanager
def plain_file(path: Path) -> Iterator[Path]:
    """The file itself, or an unpacked copy, for the formats that are not read from front to back."""
    with opened(path) as stream:
        if not isinstance(stream, gzip.GzipFile):
            yield path
            return
        with tempfile.TemporaryDirectory() as folder:
            try:
                with (Path(folder) / "log").open("wb") as copy:
                    shutil.copyfileobj(stream, copy)
            except EOFError:
                raise InputError(f"{path}: the gzip file is cut short. Copy it again") from None
            yield Path(folder) / "log"


@contextmanager
def opened(path: Path) -> Iterator[BufferedIOBase]:
    """The unpacked bytes. Reading past the end of a cut-off gzip file raises EOFError."""
    try:
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is damaged ({error}). Copy it again") from None
