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
from soh_gateway.web.context import Visit
from soh_gateway.web.daemon_state import Status
from soh_gateway.web.exchange import RefusedError, Response, link
from soh_gateway.web.forms import command_form, with_id
from soh_gateway.web.state import bus_state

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


def unassigned_charges(visit: Visit) -> h.Node:
    """The latest charges that are in no vehicle's history, each with a link to its form."""
    unassigned = (visit.status or {}).get("unassigned")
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


def assign_page(visit: Visit) -> Response:
    """Whose a bay's charge is now, and the form that changes it."""
    session = visit.request.query.get("session", "")
    if not (stays := Visits(visit.db).by_session(session)):
        raise RefusedError(HTTPStatus.NOT_FOUND, f"No charge of a bay has the id {session[:70]!r}.")
    (stay,) = stays
    if stay.battery:
        owner = notice("good", "This charge counts for ", h.a(href=link("battery", stay.battery))[stay.battery], ".")
    else:
        owner = notice("warn", f"This charge counts for no vehicle: {why_unassigned(stay.claim, stay.vin).reason}.")
    described = facts(
        ("Bay", stay.source),
        ("Start, UTC", words.minute(stay.start_s)),
        ("End, UTC", words.minute(stay.end_s)),
        ("VIN", stay.vin or "The vehicle gave none."),
        kind="rows",
    )
    return visit.page(
        f"charge {session}",
        h.a(href="./")["All vehicles and unassigned charges"],
        notice("bad", visit.refusal) if visit.refusal else owner,
        section("The charge", described),
        section("Assign it", _form(visit, session)),
    )


def _form(visit: Visit, session: str) -> h.Element:
    if visit.is_read_only:
        command = h.code[f"soh-gateway assign VEHICLE --session {session}"]
        return aside("This page is read-only: [web] has no token_file. Assign the charge with ", command, ".")
    sent = visit.request.form or {}
    vehicles = {
        entry.battery.id: f"{entry.battery.id}, VIN {entry.vin}" if entry.vin else entry.battery.id
        for entry in visit.config.batteries
        if entry.is_vehicle
    }
    choices = {"": "choose one", **vehicles, _NOBODY: "none of these vehicles"}
    options = [h.option(value=name, selected=sent.get("battery") == name)[text] for name, text in choices.items()]
    # The tick is never kept, so that it cannot confirm another vehicle than the one that was refused.
    confirm = h.label[h.input(type="checkbox", name="confirm"), "Confirm: I have checked that it was this vehicle"]
    fields = [
        h.label["Vehicle", h.select(name="battery", required=True)[options]],
        confirm if "or confirm" in (visit.refusal or "") else None,
    ]
    return command_form(visit, "assign", assign_link(session), "Assign", fields)


def assign_command(form: Mapping[str, str], session: str) -> dict[str, Any]:
    """The command that the form stands for."""
    if not (vehicle := form.get("battery")):
        raise RefusedError(HTTPStatus.UNPROCESSABLE_ENTITY, "Nothing was changed: choose a vehicle.")
    battery, is_confirmed = None if vehicle == _NOBODY else vehicle, form.get("confirm") == "on"
    return with_id(form, {"command": "assign", "battery": battery, "session": session, "confirm": is_confirmed})
