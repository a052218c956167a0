"""The topics, and a JSON Schema for each. The manual's reference is made from them."""

import json
from importlib.resources import files
from typing import Any, NamedTuple


class Topic(NamedTuple):
    """`pattern` follows `<prefix>/<gateway>/`, or `<prefix>/` if it begins with `_types`. The texts are Markdown."""

    pattern: str
    schema: str
    retained: str
    sent: str


TOPICS = (
    Topic("status", "status", "yes", "at connect, when anything in it changes, at a stop, and as the last will"),
    Topic("cmd", "cmd", "may be", "by you, here or to any topic below it"),
    Topic("reply", "reply", "no", "for each command"),
    Topic("<battery>/session", "session", "no", "for each charge"),
    Topic(
        "<battery>/health",
        "health",
        "yes",
        "after each charge and calibration, and when a request, the pack or a bank's modules change",
    ),
    Topic(
        "<battery>/calibration/<request>",
        "calibration",
        "while pending",
        "when a request opens and closes; an empty message then clears the topic",
    ),
    Topic(
        "<battery>/test",
        "test",
        "while pending",
        "while a request is open, when the next step or its progress changes; an empty message then clears the topic",
    ),
    Topic("<battery>/alert", "alert", "no", "once for each cause"),
    Topic("<battery>/bundle", "bundle", "yes", "for a battery with a `pack_type`, when anything in it changes"),
    Topic("<battery>/summary", "summary", "yes", "with `share_summaries`, when it changes; without, it is cleared"),
    Topic("forward", "forward", "no", "for each charge of a bay, until [its owner](depot.md#several-gateways) has it"),
    Topic("receipt/<gateway>", "receipt", "no", "by an owner, for each `forward` and at connect"),
    Topic("_types/<type>/order", "order", "yes", "by `fleet rollout`, `fleet rollback` and `fleet learn`"),
    Topic("_types/<type>/chunk/<checksum>", "chunk", "while an order lists it", "likewise, before the order"),
)


def load(name: str) -> dict[str, Any]:
    """A schema. It refers to no other file."""
    schema: dict[str, Any] = json.loads((files(__name__) / f"{name}.json").read_text(encoding="utf-8"))
    return schema
