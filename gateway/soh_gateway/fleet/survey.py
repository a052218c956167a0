"""Fetches the retained messages. MQTT has no mark for their end, so that is told from the broker's silence."""

from collections.abc import Sequence

from soh_gateway.fleet.connection import Connection
from soh_gateway.fleet.retained import FILTERS, RetainedMessages

AT_ONCE = 48  # AWS IoT Core allows a connection 50 subscriptions
_DEPTH = 3  # a status names batteries, and a health names requests


def survey(connection: Connection, gateways: Sequence[str] | None, quiet_s: float) -> RetainedMessages:
    """The whole fleet, or by exact topics these gateways.

    A broker may drop part of a large answer to a wildcard, so what is missing then is asked for by name.
    """
    picture = RetainedMessages(gateways or ())
    if gateways is None:
        for wildcard in FILTERS:
            connection.subscribe([wildcard])
        for topic, payload in connection.retained(quiet_s):
            picture.add(topic, payload)
        connection.unsubscribe(FILTERS)
    asked: set[str] = set()
    for _ in range(_DEPTH):
        missing = [topic for topic in picture.missing() if topic not in asked]
        asked.update(missing)
        for start in range(0, len(missing), AT_ONCE):
            fetch(connection, missing[start : start + AT_ONCE], picture, quiet_s)
    return picture


def fetch(connection: Connection, topics: Sequence[str], picture: RetainedMessages, quiet_s: float) -> None:
    """Adds these topics to the picture, as far as the broker holds them."""
    connection.subscribe(topics)
    awaited = set(topics)
    for topic, payload in connection.retained(quiet_s):
        picture.add(topic, payload)
        awaited.discard(topic)
        if not awaited:
            break
    connection.unsubscribe(topics)
