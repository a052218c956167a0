"""What both ends have in common when charges are forwarded from a bay's gateway to their owner."""

import json
from typing import Any

from soh_gateway.core.errors import InputError
from soh_gateway.core.messages import SCHEMA


class Relay:
    """A gateway's part in forwarding, which here is none. `error` says why its charges do not reach the owner."""

    topics: tuple[str, ...] = ()
    error: str | None = None

    def greet(self) -> None:
        """Notes a new connection."""

    def receive(self, name: str, payload: bytes, now_s: float) -> None:
        """Takes a message on one of its `topics`."""

    def step(self, now_s: float) -> bool:
        """Is called while there is a connection. Returns whether it has queued a message."""
        return False


def parse(payload: bytes, gateway: str) -> dict[str, Any]:
    """A message that says it is from this gateway."""
    try:
        values = json.loads(payload)
        json.dumps(values, ensure_ascii=False).encode()  # half a surrogate pair cannot be stored
    except (ValueError, RecursionError):
        raise InputError("it is not JSON") from None
    if not isinstance(values, dict) or (values.get("schema"), values.get("gateway")) != (SCHEMA, gateway):
        raise InputError(f"it is not a message of {gateway} with schema {SCHEMA}")
    return values
