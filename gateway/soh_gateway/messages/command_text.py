"""Parses the text of a command, which anyone who may publish can have written."""

import json
from collections.abc import Mapping
from typing import Any

from soh_gateway.api.errors import InputError

LARGEST_BYTES = 8192
LONGEST_ID = 128


def parse_command(payload: bytes, *, is_limited: bool) -> dict[str, Any]:
    """A command's values. Only the `id` is checked yet, so that a later refusal can name it."""
    if is_limited:
        _check_size(payload)
    try:
        values = json.loads(payload, object_pairs_hook=_unambiguous)
        json.dumps(values, ensure_ascii=False).encode()  # half a surrogate pair cannot be stored
    except (ValueError, RecursionError) as error:
        raise InputError(f"the command is not valid JSON: {error}") from None
    if not isinstance(values, dict) or not isinstance(values.get("id"), str) or not 0 < len(values["id"]) <= LONGEST_ID:
        raise InputError(f'a command is a JSON object with an "id", a text of up to {LONGEST_ID} characters')
    return values


def _unambiguous(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(values := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return values


def _check_size(payload: bytes) -> None:
    if len(payload) > LARGEST_BYTES:
        raise InputError(f"the command has {len(payload)} bytes; at most {LARGEST_BYTES} are taken")


def check_plain(payload: bytes, values: Mapping[str, Any]) -> None:
    """Raises InputError unless the command is short and flat, as each that may come over MQTT has to be."""
    _check_size(payload)
    if not values["id"].isprintable():  # it goes into the log and into alerts
        raise InputError("the id has a line break or another control character")
    for key, value in values.items():
        if isinstance(value, dict | list):
            raise InputError(f"{key[:40]!r} is nested, but a command holds only texts, numbers, true, false and null")
