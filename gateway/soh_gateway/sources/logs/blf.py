"""Vector's binary logs.

python-can's reader is not used: it never returns from an object of size 0, unpacks without a limit, and passes over
damage without a count.
"""

import struct
import zlib
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path

from soh_gateway.api.errors import InputError
from soh_gateway.sources.logs import packing
from soh_gateway.sources.logs.entries import Entries, Skipped, marked_id
from soh_gateway.sources.logs.fields import utc

LARGEST_OBJECT = 16 << 20  # writers fill containers of 128 KiB to a few MiB
_FILE = struct.Struct("<4xL32xHH2x5H")  # size of the header; year, month, day and time of the start
_OBJECT = struct.Struct("<4sH2xLL")  # signature, size of the header, size, type
_STAMP = struct.Struct("<16xL4xQ")  # unit, time
_CLASSIC = struct.Struct("<HBBL8s")  # channel, flags, DLC, id, data
_FD = struct.Struct("<HBBL5xB6x8s")  # channel, flags, DLC, id, FD flags, data
_FD_64 = struct.Struct("<BB2xL4xL24x")  # channel, DLC, id, flags; the data follows
_SIGNATURE, _CONTAINER, _STORED = b"LOBJ", 10, b"\0\0"


def read(path: Path, skipped: Skipped) -> Entries:
    with packing.opened(path) as stream:
        try:
            size, *start = _FILE.unpack(stream.read(_FILE.size))
            stream.read(min(max(size - _FILE.size, 0), LARGEST_OBJECT))
        except (struct.error, EOFError):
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


def _contents(path: Path, stream: BufferedIOBase) -> Iterator[bytes | None]:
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
            is_cut = len(head + body) < size
            content = _unpack(path, body, is_cut=is_cut) if kind == _CONTAINER else head + body
            packed, unpacked = packed + size, unpacked + len(content or b"")
            packing.check_ratio(path, packed, unpacked)
            yield content
            if is_cut:
                raise EOFError
            stream.read(size % 4)
    except (struct.error, EOFError):
        yield None


def _unpack(path: Path, container: bytes, *, is_cut: bool) -> bytes | None:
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
    return content if unpacker.eof or is_cut else None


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
            is_sound = _OBJECT.size <= size <= LARGEST_OBJECT
            if is_sound and start + size > len(data):
                break
            if (start - at > 7 or not is_sound) and not is_lost:  # up to 7 bytes are padding
                yield b""
            if is_sound:
                yield bytes(data[start : start + size])
            at, is_lost = start + (size if is_sound else 1), not is_sound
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
