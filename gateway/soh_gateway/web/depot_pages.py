"""A depot's part of the page: its bays, its unassigned charges, and the form that assigns one to a vehicle."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any
from urllib.parse import urlencode

import htpy as h

from soh_gateway.api.times import parse_time
from soh_gateway.depot.attribution import why_unassigned
from soh_gateway.depot.visit_store import Visits
from soh_gateway.report import words
from soh_gateway.report.html import aside, facts, notice, section, table
from soh_gateway.web.context import PageContext
from soh_gateway.web.daemon_status import Status, bus_state
from soh_gateway.web.exchange import HttpResponse, RefusedError, link
from soh_gateway.web.forms import command_form, with_id

_NOBODY = "-"  # no vehicle can have this id


def assign_link(session: str) -> str:
    """The relative address of a charge's form."""
    return f"assign?{urlencode({'session': session})}"


def bay_states(status: Status | None) -> list[tuple[str, h.Node]]:
    """Each bay's name, with the state of its bus and the charge under way."""
    bays = (status or {}).get("bays") or ()
    return [(bay["bay"], [bus_state(bay["bus"]), _charging(bay)]) for bay in bays if bay.get("bus")]


def _charging(bay: Status) -> str | None:
    if not bay["charge"]:
        return None
    unknown = f"an unlisted vehicle with the VIN {bay['vin']}" if bay["vin"] else "an unknown vehicle"
    return f"Charging {bay['vehicle'] or unknown}: {words.amount(bay['charge']['charge_ah'], 'Ah')} so far."


def unassigned_charges(context: PageContext) -> h.Node:
    """The latest charges that are in no vehicle's history, each with a link to its form."""
    unassigned = (context.status or {}).get("unassigned")
    if not unassigned or not unassigned["count"]:
        return None
    rows = [
        [
            words.minute(parse_time(one["start"])),
            one["bay"],
            words.amount(one["charge_ah"], "Ah"),
            one["vin"] or "none",
            words.sentence(one["unassigned"]["reason"]),
            h.a(href=assign_link(one["session"]))[f"Assign {one['session']}"],
        ]
        for one in unassigned["latest"]
    ]
    return section(
        f"{words.counted(unassigned['count'], 'charge')} of no known vehicle",
        table(("Start, UTC", "Bay", "Charge", "VIN", "Reason", "Session"), rows, stacked=True),
        aside(f"These are the latest {len(rows)}.") if len(rows) < unassigned["count"] else None,
    )


def assign_page(context: PageContext) -> HttpResponse:
    """Whose a bay's charge is now, and the form that changes it."""
    session = context.request.query.get("session", "")
    if not (visits := Visits(context.db).by_session(session)):
        raise RefusedError(HTTPStatus.NOT_FOUND, f"No charge of a bay has the id {session[:70]!r}.")
    (visit,) = visits
    if visit.battery:
        owner = notice("good", "This charge counts for ", h.a(href=link("battery", visit.battery))[visit.battery], ".")
    else:
        why = why_unassigned(visit.claim, visit.vin)
        owner = notice("warn", f"This charge counts for no vehicle: {why['reason']}.")
    described = facts(
        ("Bay", visit.source),
        ("Start, UTC", words.minute(visit.start_s)),
        ("End, UTC", words.minute(visit.end_s)),
        ("VIN", visit.vin or "The vehicle gave none."),
        kind="rows",
    )
    return context.page(
        f"charge {session}",
        h.a(href="./")["All vehicles and unassigned charges"],
        notice("bad", context.refusal) if context.refusal else owner,
        section("The charge", described),
        section("Assign it", _form(context, session)),
    )


def _form(context: PageContext, session: str) -> h.Element:
    if context.is_read_only:
        command = h.code[f"soh-gateway assign VEHICLE --session {session}"]
        return aside("This page is read-only: [web] has no token_file. Assign the charge with ", command, ".")
    sent = context.request.form or {}
    vehicles = {
        entry.battery.id: f"{entry.battery.id}, VIN {entry.vin}" if entry.vin else entry.battery.id
        for entry in context.config.batteries
        if entry.is_vehicle
    }
    choices = {"": "choose one", **vehicles, _NOBODY: "none of these vehicles"}
    options = [h.option(value=name, selected=sent.get("battery") == name)[text] for name, text in choices.items()]
    # The tick is never kept, so that it cannot confirm another vehicle than the one that was refused.
    confirm = h.label[h.input(type="checkbox", name="confirm"), "Confirm: I have checked that it was this vehicle"]
    fields = [
        h.label["Vehicle", h.select(name="battery", required=True)[options]],
        confirm if "or confirm" in (context.refusal or "") else None,
    ]
    return command_form(context, "assign", assign_link(session), "Assign", fields)


def assign_command(form: Mapping[str, str], session: str) -> dict[str, Any]:
    """The command that the form stands for."""
    if not (vehicle := form.get("battery")):
        raise RefusedError(HTTPStatus.UNPROCESSABLE_ENTITY, "Nothing was changed: choose a vehicle.")
    battery, is_confirmed = None if vehicle == _NOBODY else vehicle, form.get("confirm") == "on"
    return with_id(form, {"command": "assign", "battery": battery, "session": session, "confirm": is_confirmed})
