"""Frames written by hand, as (id, hex) or (time, id, hex), and what the protocols make of them."""

import numpy as np

from soh_gateway import EXTENDED, Frames, Plugins
from soh_gateway.can.sampler import Sampler

PROTOCOLS = Plugins().all("protocol")


def block(*frames):
    timed = [frame if len(frame) == 3 else (0.01 * place, *frame) for place, frame in enumerate(frames)]
    return Frames.of([(at, can_id | EXTENDED * (can_id > 0x7FF), bytes.fromhex(text)) for at, can_id, text in timed])


def decode(protocol, *frames):
    """The known values after the last frame."""
    rows = Sampler(PROTOCOLS[protocol], every_reading=True).feed(block(*frames))
    return {name: values[-1] for name, values in rows.columns.items() if len(rows) and np.isfinite(values[-1])}


def identity(protocol, *frames):
    decoder = PROTOCOLS[protocol].decoder()
    decoder.decode(block(*frames))
    return decoder.identity()


def with_crc(text):
    crc = 0
    for byte in bytes.fromhex(text):
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ (0x85 if crc & 0x80 else 0)) & 0xFF
    return f"{text}{crc:02x}"


def iso_tp(reply, can_id=0x7EC):
    first, rest = f"10{len(reply):02x}{reply[:6].hex()}", reply[6:]
    pieces = [rest[start : start + 7].ljust(7, b"\xaa") for start in range(0, len(rest), 7)]
    return [(can_id, first), *((can_id, f"2{(n + 1) % 16:x}{piece.hex()}") for n, piece in enumerate(pieces))]


def polled_reply():
    reply = bytearray(62)
    reply[:3], reply[7], reply[17:19] = b"\x62\x01\x01", 101, b"\x19\xfe"
    reply[13:17] = (-1234).to_bytes(2, signed=True) + (7501).to_bytes(2)
    reply[26], reply[28] = 195, 194
    reply[33:41] = (123_456).to_bytes(4) + (120_000).to_bytes(4)
    return iso_tp(bytes(reply))


def transported(pgn, message, to=0x56, source=0xF4):
    """J1939 transport; broadcast if it is `to` FF."""
    packets = [message[start : start + 7].ljust(7, b"\xff") for start in range(0, len(message), 7)]
    head = bytes([0x20 if to == 0xFF else 0x10, len(message), 0, len(packets), 0xFF]) + pgn.to_bytes(3, "little")
    data = [(0x1CEB0000 | to << 8 | source, f"{n:02x}{packet.hex()}") for n, packet in enumerate(packets, 1)]
    return [(0x1CEC0000 | to << 8 | source, head.hex()), *data]
