"""What `fleet` does at the broker: it fetches the retained messages of all gateways, or sends a command to one."""

import contextlib
import json
import math
import time
from collections.abc import Sequence

from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.fleet.retained import FILTERS, Reply, RetainedMessages, read_payload
from soh_gateway.messages.payloads import Fields
from soh_gateway.mqtt.operator import OperatorClient

AT_ONCE = 48  # AWS IoT Core allows a connection 50 subscriptions
_DEPTH = 3  # a status names batteries, and a health names requests


def survey(client: OperatorClient, gateways: Sequence[str] | None, quiet_s: float) -> RetainedMessages:
    """The retained messages of the whole fleet or, by exact topics, of these gateways.

    A broker may drop part of a large answer to a wildcard, so what is missing then is asked for by name.
    """
    messages = RetainedMessages(gateways or ())
    if gateways is None:
        for wildcard in FILTERS:
            client.subscribe([wildcard])
        for topic, payload in client.retained(quiet_s):
            messages.add(topic, payload)
        client.unsubscribe(FILTERS)
    asked: set[str] = set()
    for _ in range(_DEPTH):
        missing = [topic for topic in messages.missing() if topic not in asked]
        asked.update(missing)
        for start in range(0, len(missing), AT_ONCE):
            _fetch(client, missing[start : start + AT_ONCE], messages, quiet_s)
    return messages


def _fetch(client: OperatorClient, topics: Sequence[str], messages: RetainedMessages, quiet_s: float) -> None:
    """Adds the messages of these topics. MQTT has no mark for the last one, so the broker's silence ends the wait."""
    client.subscribe(topics)
    awaited = set(topics)
    for topic, payload in client.retained(quiet_s):
        messages.add(topic, payload)
        awaited.discard(topic)
        if not awaited:
            break
    client.unsubscribe(topics)


def fetch_one(client: OperatorClient, topic: str, quiet_s: float, awaited: bytes | None = None) -> bytes | None:
    """A topic's retained message. With `awaited`, another one does not end the wait."""
    client.subscribe([topic])
    payloads = (payload for name, payload in client.retained(quiet_s) if name == topic)
    found = next((payload for payload in payloads if awaited in (None, payload)), None)
    client.unsubscribe([topic])
    return found


def send(
    client: OperatorClient, gateway: str, command: Fields, quiet_s: float, patience_s: float
) -> tuple[Fields, Fields | None]:
    """Sends a command. Returns the reply, and the battery's health if the command has changed it."""
    messages = RetainedMessages([gateway])
    _fetch(client, [f"{gateway}/status"], messages, quiet_s)
    known = messages.gateways[gateway]
    if known.status is None:
        raise InputError(f"the broker has no status of a gateway {gateway!r}, so nothing was sent. Check the id")
    battery = command.get("battery")
    client.subscribe([f"{gateway}/reply", *([f"{gateway}/{battery}/health"] if battery else [])], qos=1)
    client.publish(f"{gateway}/cmd", json.dumps(command).encode())
    is_online = known.status["state"] == "online"
    for topic, payload in client.live(time.monotonic() + (patience_s if is_online else quiet_s)):
        if topic != f"{gateway}/reply":
            messages.add(topic, payload)
            continue
        with contextlib.suppress(ValueError):  # it is not the reply that is awaited
            reply = read_payload(Reply, payload, gateway=gateway, id=command["id"])
            return reply, known.healths.get(battery or "")
    cause = f"has not replied within {patience_s:g} s" if is_online else "is offline"
    again = f"--id {command['id']}" + (f" --time {command['time']}" if "time" in command else "")
    if (expiry_s := client.session_expiry_s()) is None:
        advice = "The broker does not say how long it keeps the command. Once the gateway is online"
    elif expiry_s == math.inf:
        advice = "The broker keeps the command for it. To see the reply later"
    else:
        advice = f"The command is lost if the gateway is away for over {expiry_s / 60:g} minutes in all, "
        advice += "since the broker then ends its session. Once the gateway is online"
    raise GatewayError(f"{gateway} {cause}. {advice}, repeat this with {again}; it is applied only once")
