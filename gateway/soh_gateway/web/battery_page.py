"""The page of one battery."""

import re
from collections.abc import Iterator
from functools import partial

import htpy as h

from soh_gateway.api.formatting import request_reason
from soh_gateway.health.planner import procedure
from soh_gateway.report import listings, parts, words
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.report.html import facts, notice, section
from soh_gateway.report.trend import trend_chart
from soh_gateway.web.charge_pages import charges_table, under_way_facts
from soh_gateway.web.context import Visit
from soh_gateway.web.daemon_state import charge_under_way, live_entry
from soh_gateway.web.exchange import Response, link
from soh_gateway.web.forms import change_forms, correction_link
from soh_gateway.web.state import broker_state, bus_state

LATEST_CHARGES, LATEST_ALERTS = 8, 5
_DONE = {
    "calibrate": "The test is recorded.",
    "withdraw": "The test is withdrawn.",
    "dismiss": "The request is closed.",
}


def battery_page(visit: Visit) -> Response:
    """Its health, the charge under way, the open request, its tests and its latest charges."""
    dossier = visit.dossier()
    name, charges, alerts = dossier.battery.id, dossier.charges, dossier.alerts()[-LATEST_ALERTS:]
    live = live_entry(visit.status, name)
    under_way = charge_under_way(visit.status, dossier.status)
    chart = trend_chart(dossier, dossier.battery.end_of_life_percent, "end-of-life limit")
    latest = [
        charges_table(name, charges[: -LATEST_CHARGES - 1 : -1]),
        h.p[h.a(href=link("charges", name))[f"All {words.counted(len(charges), 'charge')}"]],
    ]
    state = facts(
        ("Charge", "none under way" if not under_way and (live.get("bus") or {}).get("state") == "alive" else None),
        ("Bus", bus_state(live["bus"]) if live.get("bus") else None),
        ("Broker", broker_state(visit.status)),
        ("Rating", parts.rating(dossier.battery)),
        *parts.identity(dossier),
        kind="rows",
    )
    follow = h.p[h.a(href=link("under-way", name))["Follow its curve"]]
    return visit.page(
        name,
        [h.a(href=link("charges", name))["Charges"], h.a(href=link("report", name))["Report"]],
        list(_news(visit, dossier)),
        section("State of health", parts.headline(dossier), parts.details(dossier), chart, name="health"),
        section("Charging now", under_way_facts(under_way), follow, name="under-way") if under_way else None,
        h.div(".columns")[
            h.div[_request(visit, dossier), section("Now", state, name="now")],
            h.div[
                section("Latest charges", latest if charges else h.p["None has been recorded yet."], name="charges"),
                section("Latest alerts", listings.alerts_table(dossier, alerts), name="alerts") if alerts else None,
            ],
        ],
        section(
            "Capacity tests", listings.tests_table(dossier, partial(correction_link, visit, dossier)), name="tests"
        ),
    )


def _news(visit: Visit, dossier: BatteryView) -> Iterator[h.Element]:
    if visit.refusal:
        name = (visit.request.form or {}).get("command")
        yield notice("bad", visit.refusal, " ", h.a(href=f"#{name}")["To the form"] if name in _DONE else None)
    if done := visit.request.query.get("done"):  # believed only if the database has it
        for _, command in dossier.commands():
            if command["id"] == done and command["command"] in _DONE:
                yield notice("good", _DONE[command["command"]])
    limit, health = dossier.battery.end_of_life_percent, dossier.health
    if health and health["soh_percent"] < limit:
        unsure = " Its interval includes the limit, so this is not certain." * (health["interval_percent"][1] >= limit)
        yield notice("bad", f"The SOH is below this battery's end-of-life limit of {limit:g}\xa0%.{unsure}")
    yield from (notice("warn", text) for text in parts.doubts(dossier, visit.now_s))
    if dossier.status["requests"] and not visit.refusal:
        yield notice("warn", "A capacity test is requested. ", h.a(href="#request")["See how, and enter the result"])


def _request(visit: Visit, dossier: BatteryView) -> h.Element:
    forms, battery = change_forms(visit, dossier), dossier.battery
    for request in dossier.status["requests"]:
        why = h.p[words.sentence(request_reason(request["reason"]))]
        steps = _as_lists(procedure(voltage_can_judge=bool(battery.chemistry and battery.cells_in_series)))
        how = h.details[h.summary["How to make the test"], steps]
        return section("A capacity test is requested", why, how, forms, name="request")
    return section("No test is requested", forms, name="request")


def _as_lists(text: str) -> list[h.Element]:
    """Each way to make the test is a sentence, and then numbered steps."""
    elements = []
    for way in re.split(r"(?<=\.) (?=[A-Z][^.]*\. 1\. )", text):
        lead, *steps = re.split(r" \d\. ", way)
        elements += [h.p[lead], h.ol[[h.li[step] for step in steps]]]
    return elements
