"""Sends one command to a gateway, and waits for its reply."""

import contextlib
import json
import time

from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.fleet import payloads
from soh_gateway.fleet.connection import Connection
from soh_gateway.fleet.retained import RetainedMessages
from soh_gateway.fleet.survey import fetch
from soh_gateway.messages.payloads import Fields


def send(
    connection: Connection, gateway: str, command: Fields, quiet_s: float, patience_s: float
) -> tuple[Fields, Fields | None]:
    """The reply, and the battery's health if the command has changed it."""
    picture = RetainedMessages([gateway])
    fetch(connection, [f"{gateway}/status"], picture, quiet_s)
    known = picture.gateways[gateway]
    if known.status is None:
        raise InputError(f"the broker has no status of a gateway {gateway!r}, so nothing was sent. Check the id")
    battery = command.get("battery")
    connection.subscribe([f"{gateway}/reply", *([f"{gateway}/{battery}/health"] if battery else [])], qos=1)
    connection.publish(f"{gateway}/cmd", json.dumps(command).encode())
    is_online = known.status["state"] == "online"
    for topic, payload in connection.live(time.monotonic() + (patience_s if is_online else quiet_s)):
        if topic != f"{gateway}/reply":
            picture.add(topic, payload)
            continue
        with contextlib.suppress(ValueError):  # it is not the reply that is awaited
            reply = payloads.read("reply", payload, gateway=gateway, id=command["id"])
            return reply, known.healths.get(battery or "")
    cause = f"has not replied within {patience_s:g} s" if is_online else "is offline"
    again = f"--id {command['id']}" + (f" --time {command['time']}" if "time" in command else "")
    if (expiry_s := connection.session_expiry_s()) is None:
        fate = "The broker keeps the command for it. To see the reply later"
    else:
        fate = f"The command is lost if the gateway is away for over {expiry_s / 60:g} minutes in all, "
        fate += "since the broker then ends its session. Once the gateway is online"
    raise GatewayError(f"{gateway} {cause}. {fate}, repeat this with {again}; it is applied only once")
