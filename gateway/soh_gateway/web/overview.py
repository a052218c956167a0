"""The first page: all of a gateway's batteries."""

import math

import htpy as h

from soh_gateway.api.times import parse_time
from soh_gateway.report import parts, words
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.report.html import facts, pill, section, table
from soh_gateway.web.battery_page import battery_page
from soh_gateway.web.context import Visit
from soh_gateway.web.daemon_state import charge_under_way, live_entry
from soh_gateway.web.depot_pages import bay_states, unassigned_charges
from soh_gateway.web.exchange import Response, link
from soh_gateway.web.state import broker_state


def overview(visit: Visit) -> Response:
    """The worst comes first. A gateway with one battery shows that battery, unless it is a depot's."""
    dossiers = visit.dossiers()
    if len(dossiers) == 1 and not visit.config.is_depot:
        return battery_page(visit)
    dossiers.sort(key=lambda one: (visit.is_retired(one), one.health["soh_percent"] if one.health else math.inf))
    rows = [_row(visit, dossier) for dossier in dossiers]
    batteries = table(("Battery", "SOH", "Based on", "As of", "Attention"), rows, stacked=True)
    buses, broker = bay_states(visit.status), broker_state(visit.status)
    return visit.page(
        "batteries",
        None,
        section("Now", facts(*buses, ("Broker", broker), kind="rows")) if buses or broker else None,
        unassigned_charges(visit),
        section("Batteries, worst first", batteries if rows else h.p["This gateway has no batteries of its own."]),
        refreshes=True,
    )


def _row(visit: Visit, dossier: BatteryView) -> list[h.Node]:
    name, health, status = dossier.battery.id, dossier.health, dossier.status
    live = live_entry(visit.status, name)
    bus = (live.get("bus") or {}).get("state")
    limit = dossier.battery.end_of_life_percent
    flags: list[tuple[object, str, str]] = [
        (health and health["soh_percent"] < limit, "bad", f"below its limit of {limit:g}\xa0%"),
        (status["findings"], "bad", "set-up mistake"),
        (bus == "failed", "bad", "bus failed"),
        (status["requests"], "warn", "test requested"),
        (health and visit.now_s - parse_time(status["health_time"]) > parts.STALE_S, "warn", "SOH out of date"),
        (bus == "silent", "plain", "bus silent"),
        (charge_under_way(visit.status, dossier.status), "good", "charging"),
    ]
    if visit.is_retired(dossier):
        flags = [(True, "plain", "no longer configured")]
    return [
        h.a(href=link("battery", name))[name],
        [h.strong[words.percent(health["soh_percent"])], h.small[words.span(health["interval_percent"])]]
        if health
        else "unknown",
        parts.basis_pill(health),
        parts.as_of(status) if health else None,
        [[pill(tone, text), " "] for is_so, tone, text in flags if is_so],
    ]
