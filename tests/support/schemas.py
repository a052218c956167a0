"""Checks a message against its topic's schema. Here, unlike for users, a field that is not described is an error."""

import re
from functools import cache

from jsonschema import Draft202012Validator
from jsonschema.exceptions import best_match

from soh_gateway import schemas


def _closed(schema):
    if not isinstance(schema, dict):
        return schema
    closed = {key: _closed(value) for key, value in schema.items()}
    is_record = "properties" in schema and "oneOf" not in schema
    return {"additionalProperties": False} | closed if is_record else closed


@cache
def validator(name):
    return Draft202012Validator(_closed(schemas.load(name)), format_checker=Draft202012Validator.FORMAT_CHECKER)


def schema_name(levels):
    """The schema for the part of a topic that follows the gateway's id."""
    if levels.startswith("cmd/"):
        return "cmd"
    return next(
        (topic.schema for topic in schemas.TOPICS if re.fullmatch(re.sub("<.*?>", "[^/]+", topic.pattern), levels)),
        None,
    )


def check_message(topic, payload):
    """The prefix may be any. An empty payload clears a topic."""
    if payload is None:
        return
    levels = topic[topic.index("_types/") :] if "/_types/" in topic else topic.partition(f"/{payload['gateway']}/")[2]
    name = schema_name(levels)
    assert name, f"{topic} is not in soh_gateway.schemas.TOPICS"
    error = best_match(validator(name).iter_errors(payload))
    assert not error, f"{topic} does not fit schemas/{name}.json at {error.json_path}: {error.message}"
