"""The binary formats of CAN logs: Vector's BLF, python-can's SQLite, and ASAM MDF 4."""

import shutil
import sqlite3
import struct
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.util import find_spec
from io import BufferedReader
from pathlib import Path

from soh_gateway.api.errors import InputError
from soh_gateway.files import Gunzipped, check_ratio, is_cut, open_bytes
from soh_gateway.sources.logs.entries import Entries, Skipped, marked_id
from soh_gateway.sources.logs.text_formats import utc

LARGEST_OBJECT = 16 << 20  # writers fill containers of 128 KiB to a few MiB
_FILE = struct.Struct("<4xL32xHH2x5H")  # size of the header; year, month, day and time of the start
_OBJECT = struct.Struct("<4sH2xLL")  # signature, size of the header, size, type
_STAMP = struct.Struct("<16xL4xQ")  # unit, time
_CLASSIC = struct.Struct("<HBBL8s")  # channel, flags, DLC, id, data
_FD = struct.Struct("<HBBL5xB6x8s")  # channel, flags, DLC, id, FD flags, data
_FD_64 = struct.Struct("<BB2xL4xL24x")  # channel, DLC, id, flags; the data follows
_SIGNATURE, _CONTAINER, _STORED = b"LOBJ", 10, b"\0\0"
_COLUMNS = "ts, arbitration_id, extended, remote, error, dlc, data"
_TABLES = """select name from sqlite_master as one where type = 'table'
    and exists (select * from pragma_table_info(one.name) where name = 'arbitration_id')"""


def read_blf(path: Path, skipped: Skipped) -> Entries:
    """The frames of a Vector BLF log. python-can's reader hangs on an object of size 0, and does not count damage."""
    with open_bytes(path, quiet=True) as stream:
        try:
            size, *start = _FILE.unpack(stream.read(_FILE.size))
            stream.read(min(max(size - _FILE.size, 0), LARGEST_OBJECT))
        except struct.error:
            raise InputError(f"{path}: this BLF file ends within its header. Copy it again") from None
        start_s = utc(*start)
        for number, record in enumerate(_records(_contents(path, stream)), 1):
            try:
                if frame := _frame(record):
                    channel, can_id, data = frame
                    unit, ticks = _STAMP.unpack_from(record)
                    time_s = start_s + ticks / (1e5 if unit == 1 else 1e9)
                    yield number, str(channel), time_s, marked_id(can_id & 0x7FFF_FFFF, can_id >> 31), data
            except (struct.error, ValueError):
                skipped.add(number)


def _contents(path: Path, stream: BufferedReader) -> Iterator[bytes | None]:
    """What each container holds, and None where something is lost."""
    packed = unpacked = 0
    try:
        while head := stream.read(_OBJECT.size):
            signature, _, size, kind = _OBJECT.unpack(head)
            if signature != _SIGNATURE or not _OBJECT.size < size <= LARGEST_OBJECT:
                while not head.strip(b"\0"):  # a power cut leaves zeros at the end
                    if not (head := stream.read(1 << 20)):
                        raise EOFError
                raise InputError(f"{path}: this BLF file is damaged after {packed} bytes of frames. Copy it again")
            body = stream.read(size - _OBJECT.size)
            is_short = len(head + body) < size
            content = _unpack(path, body, is_short=is_short) if kind == _CONTAINER else head + body
            packed, unpacked = packed + size, unpacked + len(content or b"")
            check_ratio(path, packed, unpacked)
            yield content
            if is_short:
                raise EOFError
            stream.read(size % 4)
        if is_cut(stream):
            yield None
    except (struct.error, EOFError):
        yield None


def _unpack(path: Path, container: bytes, *, is_short: bool) -> bytes | None:
    if container.startswith(_STORED):
        return container[16:]
    unpacker = zlib.decompressobj()
    try:
        content = unpacker.decompress(container[16:], LARGEST_OBJECT)
    except zlib.error:
        return None
    if len(content) == LARGEST_OBJECT:
        raise InputError(
            f"{path}: a part of this BLF file unpacks to over {LARGEST_OBJECT >> 20} MiB. Export it as ASC"
        )
    return content if unpacker.eof or is_short else None


def _records(contents: Iterator[bytes | None]) -> Iterator[bytes]:
    """Each object, though it may span containers, and an empty one for each damaged stretch."""
    data, is_lost = bytearray(), False
    for content in contents:
        if content is None:
            data, is_lost = bytearray(), True
            yield b""
            continue
        data += content
        at = 0
        while (start := data.find(_SIGNATURE, at)) >= 0 and start + _OBJECT.size <= len(data):
            size = _OBJECT.unpack_from(data, start)[2]
            is_valid = _OBJECT.size <= size <= LARGEST_OBJECT
            if is_valid and start + size > len(data):
                break
            if (start - at > 7 or not is_valid) and not is_lost:  # up to 7 bytes are padding
                yield b""
            if is_valid:
                yield bytes(data[start : start + size])
            at, is_lost = start + (size if is_valid else 1), not is_valid
        del data[: at if start >= 0 else max(at, len(data) - _OBJECT.size)]
    if len(data) > 7 and not is_lost:
        yield b""


def _frame(record: bytes) -> tuple[int, int, bytes] | None:
    """The channel, id and data of a classic data frame. Remote and FD frames, errors and events give None."""
    _, at, _, kind = _OBJECT.unpack_from(record)
    if kind in (1, 86):
        channel, flags, dlc, can_id, data = _CLASSIC.unpack_from(record, at)
        is_other = flags & 0x80
    elif kind == 100:
        channel, flags, dlc, can_id, fd_flags, data = _FD.unpack_from(record, at)
        is_other = flags & 0x80 or fd_flags & 1
    elif kind == 101:
        channel, dlc, can_id, flags = _FD_64.unpack_from(record, at)
        is_other, data = flags & 0x1010, record[at + _FD_64.size :][:8]
    else:
        return None
    if not is_other and len(data) < min(dlc, 8):
        raise ValueError(dlc)
    return None if is_other else (channel, can_id, data[:dlc])


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or an unpacked copy if it is gzipped, for the formats that are not read from front to back."""
    with open_bytes(path, quiet=True) as stream:
        if not isinstance(stream.raw, Gunzipped):
            yield path
            return
        with tempfile.TemporaryDirectory() as folder:
            with (Path(folder) / "log").open("wb") as copy:
                shutil.copyfileobj(stream, copy)
            if is_cut(stream):
                raise InputError(f"{path}: the gzip file is cut short. Copy it again")
            yield Path(folder) / "log"


def read_sqlite(path: Path, skipped: Skipped) -> Entries:
    """The frames of a log that python-can wrote to SQLite."""
    try:
        with (
            _unpacked(path) as plain,
            closing(sqlite3.connect(f"{plain.resolve().as_uri()}?mode=ro", uri=True)) as database,
        ):
            tables = [name for (name,) in database.execute(_TABLES)]
            if len(tables) != 1:
                raise InputError(
                    f"{path}: this SQLite database has {len(tables)} tables of python-can's frames. "
                    "Give a log with one, or export the data as CSV"
                )
            table = tables[0].replace('"', '""')
            for number, row in enumerate(database.execute(f'select {_COLUMNS} from "{table}"'), 1):
                time_s, can_id, extended, remote, error, length, data = row
                try:
                    if remote or error or length > 8:
                        continue
                    if not isinstance(data, bytes) or not isinstance(can_id, int) or len(data) != length:
                        raise ValueError(number)
                    yield number, "", float(time_s), marked_id(can_id, extended), data
                except (TypeError, ValueError):
                    skipped.add(number)
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise InputError(
            f"{path}: this SQLite log cannot be read ({error}). Stop its logger, and copy it again"
        ) from None


def read_mf4(path: Path, skipped: Skipped) -> Entries:
    """The frames of an ASAM MDF 4 log."""
    if not find_spec("asammdf"):
        raise InputError(f"{path}: an MF4 log needs one more library. Install it with: pip install 'python-can[mf4]'")
    import can

    with _unpacked(path) as plain, plain.open("rb") as file:
        try:
            with can.MF4Reader(file) as reader:
                for number, frame in enumerate(reader, 1):
                    if not (frame.is_remote_frame or frame.is_error_frame or frame.is_fd or len(frame.data) > 8):
                        bus = "" if frame.channel is None else str(frame.channel)
                        can_id = marked_id(frame.arbitration_id, frame.is_extended_id)
                        yield number, bus, frame.timestamp, can_id, bytes(frame.data)
        except Exception as error:  # asammdf raises all kinds
            raise InputError(f"{path}: this MF4 log cannot be read ({error!r}). Copy or export it again") from None
