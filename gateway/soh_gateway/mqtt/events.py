"""What the connection's thread tells the thread that owns the database."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from paho.mqtt.client import Client

from soh_gateway.api.values import Message

TOO_LARGE = "Packet too large"


@dataclass(frozen=True)
class Presence:
    """What a running gateway has that a replay has not: a last will, and a session that keeps what it subscribes to."""

    will: Message
    commands: str  # a topic, which stands for those below it too
    more: tuple[str, ...] = ()


@dataclass(frozen=True)
class Connected:
    """`largest_bytes` and `window` are the broker's limits, if it names any: of a packet, and of packets in flight."""

    client: Client
    largest_bytes: int | None = None
    window: int | None = None
    session_expiry_s: int | None = None  # how long it keeps commands after the connection ends, if not for ever


@dataclass(frozen=True)
class Disconnected:
    """`refusal` is the broker's reason, if that blames something it was sent."""

    refusal: str | None = None


@dataclass(frozen=True)
class Acknowledged:
    mid: int
    refusal: str | None


@dataclass(frozen=True)
class Received:
    """An incoming message. The broker sends it again unless `acknowledge` is called.

    After `fresh_until_s`, by the monotonic clock, it may have been sent a good while ago.
    """

    topic: str
    payload: bytes
    retained: bool
    acknowledge: Callable[[], object]
    fresh_until_s: float = -math.inf


Event: TypeAlias = Connected | Disconnected | Acknowledged | Received


def encode(message: Message) -> bytes:
    """The bytes of a payload."""
    return b"" if message.payload is None else json.dumps(message.payload, separators=(",", ":")).encode()
