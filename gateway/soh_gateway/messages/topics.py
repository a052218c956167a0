"""Topics. Within the gateway and its database they all begin with `soh/`; another prefix is put on at the edge."""

import re
from dataclasses import replace

from soh_gateway.api.errors import InputError
from soh_gateway.api.values import Message

PREFIX = "soh"
GATEWAY_LEVELS = ("status", "cmd", "reply")
LONGEST_PREFIX = 128
_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")


def is_id(name: str) -> bool:
    """Whether a name is safe as one level of a topic, and as the name of a file."""
    return _ID.fullmatch(name) is not None


def check_id(name: str) -> str:
    """The name, if it is an id."""
    if not is_id(name):
        raise InputError(
            f"the id {name[:70]!r} cannot be part of a topic. Use up to 64 letters, digits, '-', '_' and '.'"
        )
    return name


def check_prefix(prefix: str) -> str:
    """The prefix, without a closing slash, if each of its levels is an id."""
    prefix = prefix.removesuffix("/")
    if len(prefix) > LONGEST_PREFIX or not all(map(is_id, prefix.split("/"))):
        raise InputError(
            f"{prefix[:70]!r} cannot begin a topic. Use up to {LONGEST_PREFIX} letters, digits, '-', '_' and '.', "
            "with '/' between levels, like acme/soh"
        )
    return prefix


def topic(gateway: str, *levels: str) -> str:
    """A topic of one gateway."""
    return "/".join((PREFIX, check_id(gateway), *levels))


def moved(name: str, old_prefix: str, new_prefix: str) -> str:
    """A topic under another prefix. One that is not under the old prefix stays as it is."""
    return new_prefix + name.removeprefix(old_prefix) if name.startswith(f"{old_prefix}/") else name


def under_prefix(message: Message, prefix: str) -> Message:
    """A message as the broker sees it."""
    return replace(message, topic=moved(message.topic, PREFIX, prefix))
