"""Checks what comes from the broker. Anyone who may publish there may have written it."""

import json
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from soh_gateway.api.times import parse_time
from soh_gateway.messages.payloads import SCHEMA, Fields
from soh_gateway.messages.topics import is_id

LARGEST_BYTES = 262_144
DEEPEST = 8

Check: TypeAlias = Callable[[Any], bool]


def _number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e15


def _text(value: Any) -> bool:
    return isinstance(value, str)


def _id(value: Any) -> bool:
    return _text(value) and is_id(value)


def _time(value: Any) -> bool:
    try:
        return _text(value) and parse_time(value) >= 0
    except (ValueError, OverflowError):
        return False


def _interval(value: Any) -> bool:
    return _list(_number)(value) and len(value) == 2 and value[0] <= value[1]


def _optional(check: Check) -> Check:
    return lambda value: value is None or check(value)


def _list(check: Check) -> Check:
    return lambda value: isinstance(value, list) and all(map(check, value))


def _object(**checks: Check) -> Check:
    return lambda value: isinstance(value, dict) and all(check(value.get(key)) for key, check in checks.items())


_FORECAST = _object(
    end_of_life_percent=_optional(_number), end_of_life=_optional(_text), soh_in_1_year_percent=_optional(_number)
)
_MESSAGES = _optional(_list(_object(message=_text)))
_FIELDS: Mapping[str, Mapping[str, Check]] = {
    "status": {
        "state": lambda value: value in ("online", "offline"),
        "batteries": _optional(_list(_object(battery=_id, bus=_optional(_text), findings=_MESSAGES))),
        "bays": _optional(_list(_object(bay=_id, bus=_optional(_text)))),
        "problems": _MESSAGES,
    },
    "health": {
        **dict.fromkeys(("seq", "soh_percent", "capacity_ah", "nominal_ah", "bms_soh_percent"), _optional(_number)),
        "end_of_life_percent": _optional(_number),
        "behind": _optional(lambda value: isinstance(value, bool)),
        "interval_percent": _optional(_interval),
        "basis": _optional(_object(kind=_text, text=_text)),
        "forecast": _optional(_FORECAST),
        "pending_calibrations": _optional(_list(_id)),
        "flagged_calibrations": _optional(_list(_object(calibration=_text, state=_text, message=_text))),
    },
    "calibration": {"seq": _optional(_number), "state": _text, "reason": _text},
    "reply": {"id": _optional(_text), "ok": lambda value: isinstance(value, bool), "error": _optional(_text)},
}


def read(kind: str, payload: bytes, **names: str) -> Fields:
    """The fields, with None for those left out. `names` are what the topic says. Raises ValueError with the cause."""
    if len(payload) > LARGEST_BYTES:
        raise ValueError(f"it has {len(payload):,} bytes")
    try:
        values = json.loads(payload)
        json.dumps(values, allow_nan=False)
    except (ValueError, RecursionError):
        raise ValueError("it is not JSON") from None
    if not isinstance(values, dict) or _is_deeper(values, DEEPEST):
        raise ValueError("it is not a gateway's message")
    if values.get("schema") != SCHEMA:
        raise ValueError(f"its schema is not {SCHEMA}")
    for key, name in names.items():
        if values.get(key) != name:
            raise ValueError(f"its {key} is not the topic's")
    for key, check in {"time": _optional(_time), **_FIELDS[kind]}.items():
        if not check(values.setdefault(key, None)):
            raise ValueError(f"its {key} is not valid")
    return values


def _is_deeper(value: dict[str, Any] | list[Any], levels: int) -> bool:
    inner = [one for one in (value.values() if isinstance(value, dict) else value) if isinstance(one, dict | list)]
    return not levels or any(_is_deeper(one, levels - 1) for one in inner)


def plain(text: str, longest: int = 400) -> str:
    """Text that cannot steer a terminal, turn a line around or fail to be encoded."""
    shown = text[:longest] if text.isprintable() else "".join(c if c.isprintable() else " " for c in text[:longest])
    return shown + "..." * (len(text) > longest)
