"""Checksums in byte 7 of a frame, worked out for a block of payloads at once."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from soh_gateway.core.frames import Bytes

Checksum: TypeAlias = Callable[[Bytes], Bytes]


def crc8(polynomial: int, start: int = 0, final_xor: int = 0) -> Checksum:
    """Over bytes 0 to 6, not reflected."""
    table = np.arange(256)
    for _ in range(8):
        table = (table << 1 ^ np.where(table & 0x80, polynomial, 0)) & 0xFF
    lookup = table.astype(np.uint8).take

    def checksum(data: Bytes) -> Bytes:
        crc = np.full(len(data), start, np.uint8)
        for place in range(7):
            crc = lookup(crc ^ data[:, place])
        return np.asarray(crc ^ final_xor, dtype=np.uint8)

    return checksum


def byte_sum(start: int = 0) -> Checksum:
    """The low byte of `start` plus bytes 0 to 6."""
    return lambda data: ((data[:, :7].sum(axis=1, dtype=np.int64) + start) & 0xFF).astype(np.uint8)
