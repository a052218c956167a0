"""The forms, and the commands that they stand for."""

import re
import secrets
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

import htpy as h

from soh_gateway.api.formatting import digest
from soh_gateway.api.times import iso
from soh_gateway.api.values import Calibration
from soh_gateway.health.capacity_tests import CLEARABLE, CONFIRM_IT
from soh_gateway.report import words
from soh_gateway.report.battery_view import BatteryView, EnteredTest
from soh_gateway.report.html import aside
from soh_gateway.web.context import PageContext
from soh_gateway.web.exchange import RefusedError, link

_NUMBERS = {
    "capacity_ah": "Measured capacity, Ah",
    "temperature_c": "Pack temperature, °C",
    "c_rate": "C-rate of the discharge",
    "uncertainty_percent": "Uncertainty, %",
}
_FIELDS = {
    "calibrate": (*_NUMBERS, "time", "note", "replaces", "confirm"),
    "withdraw": ("calibration",),
    "dismiss": ("request",),
}
_NUMBER = re.compile(r"[+-]?([0-9]{1,9}([.,][0-9]*)?|[.,][0-9]+)")


def command_of(form: Mapping[str, str], battery: str) -> dict[str, Any]:
    """The command that one of a battery's forms stands for."""
    if (name := form.get("command", "")) not in _FIELDS:
        raise RefusedError(HTTPStatus.BAD_REQUEST, f"The command must be one of {', '.join(_FIELDS)}.")
    command: dict[str, Any] = {"command": name, "battery": battery}
    for key in _FIELDS[name]:
        if text := form.get(key, "").strip():
            command[key] = _number(key, text) if key in _NUMBERS else text == "on" if key == "confirm" else text
        elif key in CLEARABLE and form.get("filled"):  # the field showed the old value, and was emptied
            command[key] = None
    return with_id(form, command)


def with_id(form: Mapping[str, str], command: Mapping[str, Any]) -> dict[str, Any]:
    """Adds the command's id. The same form sent twice is one command; with other values, it is another."""
    return {"id": f"web-{digest([form.get('nonce') or secrets.token_hex(), command], 10)}", **command}


def _number(key: str, text: str) -> float:
    """Reads a number with a decimal comma or point, since a phone's keypad has only one of them."""
    if not _NUMBER.fullmatch(plain := text.replace("\u2212", "-")):
        message = f"{_NUMBERS[key]}: {text[:40]!r} is not a number. Write it like 101.5, without its unit."
        raise RefusedError(HTTPStatus.UNPROCESSABLE_ENTITY, message)
    return float(plain.replace(",", "."))


def _confirmation(error: str) -> str:
    """The label of the box that overrules an error."""
    return "It is this low, and it is in Ah" if "not kWh" in error else "I have checked the capacity and the date"


def explain_error(error: str) -> str:
    """A command's error, for someone who has only the form."""
    text = error.replace(CONFIRM_IT, f'Correct it, or tick "{_confirmation(error)}" and save it again')
    return f"Nothing was changed: {re.sub('^(calibrate|withdraw|dismiss|assign): ', '', text).rstrip('.')}."


def command_form(context: PageContext, name: str, action: str, button: str, fields: h.Node) -> h.Element:
    """A form that sends the command `name` to the address `action`, with the token."""
    sent = context.request.form or {}
    nonce = sent.get("nonce", "") if sent.get("command") == name else secrets.token_hex(8)
    token = h.input(name="token", type="password", required=True, autocomplete="current-password")
    hidden = [
        h.input(type="hidden", name="command", value=name),
        h.input(type="hidden", name="nonce", value=nonce),
        h.input(hidden=True, autocomplete="username", value=context.config.gateway),  # for a password manager
    ]
    return h.form(method="post", action=action)[hidden, fields, h.label["Token", token], h.button[button]]


def correction_link(context: PageContext, view: BatteryView, entry: EnteredTest) -> h.Node:
    """A link that opens the form, filled with a listed capacity test."""
    if entry.is_withdrawn or context.is_read_only or context.is_retired(view):
        return None
    anchor = h.a(href=link("battery", view.battery.id, correct=entry.test.id) + "#calibrate")
    return h.div[anchor["Correct or confirm" if entry.test.id in view.flags else "Correct"]]


def _filled(test: Calibration) -> dict[str, str]:
    numbers = {key: f"{value:.15g}" for key in _NUMBERS if (value := getattr(test, key)) is not None}
    return numbers | {"time": iso(test.time_s)[:19], "note": test.note or "", "replaces": test.id, "filled": "yes"}


def change_forms(context: PageContext, view: BatteryView) -> h.Node:
    """The forms that enter, correct or withdraw a capacity test, and that dismiss the request for one."""
    battery, requests = view.battery.id, view.status["requests"]
    if context.is_retired(view):
        return aside("This battery is no longer in the configuration, so its capacity tests cannot be changed.")
    if context.is_read_only:
        command = h.code[f"soh-gateway calibrate {battery} --capacity-ah X"]
        return aside("This page is read-only: [web] has no token_file. Enter a capacity test with ", command, ".")
    sent = context.request.form or {}
    tests = [entry.test for entry in reversed(view.tests) if not entry.is_withdrawn]

    def form(name: str, title: str, button: str, *fields: h.Node, is_open: bool = False) -> h.Element:
        body = command_form(context, name, link("battery", battery), button, fields)
        return h.details(id=name, open=is_open or sent.get("command") == name)[h.summary[title], body]

    asked = context.request.query.get("correct")
    values = sent or next((_filled(test) for test in tests if test.id == asked), {})
    old = next((test for test in tests if values.get("filled") and test.id == values.get("replaces")), None)
    title = f"Correct the {words.test(old)}" if old else "Enter a capacity test"
    box = _confirmation(context.refusal or "")
    may_confirm = box in (context.refusal or "") or "confirm" in sent or (old and old.id in view.flags)
    confirm = h.label[h.input(type="checkbox", name="confirm", checked="confirm" in sent), box]
    fields = [*_test_fields(values, tests, old, context.now_s), confirm if may_confirm else None]
    forms: list[h.Node] = [form("calibrate", title, "Save", *fields, is_open=bool(requests or old))]
    if asked and not old:
        forms.insert(0, h.p["That test has since been corrected or withdrawn."])
    for request in requests:
        field = h.input(type="hidden", name="request", value=request["request"])
        remark = aside("This puts the next request off for as long as a test would.")
        forms.append(form("dismiss", "Dismiss the request", "Dismiss", field, remark))
    if tests:
        choice = h.label["Capacity test", _choice("calibration", tests, sent, "choose one", required=True)]
        remark = aside("It no longer counts, but the report still lists it.")
        forms.append(form("withdraw", "Withdraw a capacity test", "Withdraw", choice, remark))
    return forms


def _test_fields(
    sent: Mapping[str, str], tests: Sequence[Calibration], old: Calibration | None, now_s: float
) -> list[h.Node]:
    """The fields of a capacity test. `old` is the test that the form was filled with."""

    def field(name: str, title: str, hint: str | None = None, **attributes: str | bool) -> h.Element:
        entry = h.input(name=name, value=sent.get(name), autocomplete="off", **attributes)
        return h.label[title, entry, h.small[hint] if hint else None]

    def number(name: str, hint: str | None = None, **attributes: str | bool) -> h.Element:
        return field(name, _NUMBERS[name], hint, **{"inputmode": "decimal", **attributes})

    if old:
        corrects: h.Node = [h.input(type="hidden", name=key, value=sent[key]) for key in ("replaces", "filled")]
    else:
        choice = _choice("replaces", tests, sent, "no earlier test")
        corrects = h.label["It corrects", choice, h.small["Empty fields then keep its values."]] if tests else None
    more = h.details(open=any(map(sent.get, (*CLEARABLE, "replaces"))))[
        h.summary["Conditions, note, correction"],
        number("temperature_c", inputmode="text"),  # a decimal keypad may have no minus
        number("c_rate", "The current divided by the rated capacity."),
        number("uncertainty_percent", f"Half the 90 % interval. Empty is {Calibration.uncertainty_percent:g}."),
        field("note", "Note", maxlength="500"),
        corrects,
    ]
    empty = "Empty keeps the date." if sent.get("replaces") else f"Empty is now: {words.minute(now_s)}."
    # A browser takes the step from the first value, and would refuse a new time with other seconds.
    when = field("time", "When, in UTC", empty, type="datetime-local", step="1" if old else False)
    return [number("capacity_ah", required=True), when, more]


def _choice(name: str, tests: Sequence[Calibration], sent: Mapping[str, str], none: str, **more: bool) -> h.Element:
    options = [
        h.option(value=test.id, selected=sent.get(name) == test.id)[
            f"{words.day(test.time_s)}: {test.capacity_ah:g} Ah"
        ]
        for test in tests
    ]
    return h.select(name=name, **more)[h.option(value="")[none], options]
