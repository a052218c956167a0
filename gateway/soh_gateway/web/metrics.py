"""`/metrics`, for Prometheus. What is unknown has no sample."""

from collections.abc import Iterator
from importlib.metadata import version
from itertools import filterfalse
from types import SimpleNamespace
from typing import TypeAlias

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import Metric

from soh_gateway.api.times import parse_time
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.web.context import PageContext
from soh_gateway.web.daemon_status import Status, live_entry
from soh_gateway.web.exchange import HttpResponse

Sample: TypeAlias = tuple[str, float | None, dict[str, str]]

_VERSION = version("soh-gateway")
METRICS = {
    "soh_gateway_info": "1, with the `version`",
    "soh_gateway_responsive": "whether the daemon's main loop answered within 2 s",
    "soh_gateway_broker_connected": "whether the broker is connected",
    "soh_gateway_backlog_messages": "messages that the broker has not acknowledged",
    "soh_gateway_problems": "the problems that `status` lists, such as a full disk or a plugin set aside",
    "soh_gateway_unassigned_charges": "charges at a bay that belong to no known vehicle",
    "soh_gateway_database_bytes": "the size of the database, without its log",
    "soh_bus_state": "1 for the `state` that a bus is in: `alive`, `silent` or `failed`",
    "soh_bus_dropped_frames_total": "frames lost since the daemon started",
    "soh_bus_charging": "whether a charge is under way",
    "soh_battery_info": "1, with the `basis` of the SOH",
    "soh_battery_health_ratio": "SOH",
    "soh_battery_health_low_ratio": "the lower end of its 90 % interval",
    "soh_battery_health_high_ratio": "the upper end of its 90 % interval",
    "soh_battery_health_timestamp_seconds": "the date of the SOH",
    "soh_battery_bms_health_ratio": "the BMS's own SOH",
    "soh_battery_health_in_one_year_ratio": "the forecast",
    "soh_battery_end_of_life_ratio": "the end-of-life limit",
    "soh_battery_capacity_ah": "the present capacity",
    "soh_battery_nominal_ah": "the rated capacity; for a bank, of what is online",
    "soh_battery_open_requests": "requests for a capacity test, 0 or 1",
    "soh_battery_setup_mistakes": "settings that do not fit the data",
    "soh_battery_charges": "charges in the database",
    "soh_battery_unseen_charges_total": "charges that came while the gateway heard nothing",
}


def metrics(context: PageContext) -> HttpResponse:
    """All metrics, in Prometheus's text format."""
    families = {
        name: Metric(name.removesuffix("_total"), text, "counter" if name.endswith("_total") else "gauge")
        for name, text in METRICS.items()
    }
    for name, value, labels in _samples(context):
        if value is not None:
            families[name].add_sample(name, {"gateway": context.config.gateway, **labels}, float(value))
    known = [*(family for family in families.values() if family.samples), *PROCESS_COLLECTOR.collect()]
    text = generate_latest(SimpleNamespace(collect=lambda: known)).decode()
    return HttpResponse(text, kind="text/plain; version=0.0.4; charset=utf-8")


def _samples(context: PageContext) -> Iterator[Sample]:
    status = context.status
    yield "soh_gateway_info", 1, {"version": _VERSION}
    yield "soh_gateway_responsive", status is not None, {}
    size = context.db.execute("select page_count * page_size from pragma_page_count, pragma_page_size").fetchone()[0]
    yield "soh_gateway_database_bytes", size, {}
    if status:
        yield "soh_gateway_broker_connected", status["broker"] and status["broker"]["connected"], {}
        yield "soh_gateway_backlog_messages", status["backlog"], {}
        yield "soh_gateway_problems", len(status.get("problems", ())), {}
        yield "soh_gateway_unassigned_charges", (status.get("unassigned") or {}).get("count"), {}
        for bay in status.get("bays") or ():
            yield from _of_bus(bay["bay"], bay)
    for view in filterfalse(context.is_retired, context.views().values()):
        name = view.battery.id
        yield from _of_bus(name, live_entry(status, name))
        basis = view.health["basis"]["kind"] if view.health else "none"
        yield "soh_battery_info", 1, {"battery": name, "basis": basis}
        yield from ((f"soh_battery_{key}", value, {"battery": name}) for key, value in _of_battery(view))


def _of_bus(source: str, entry: Status) -> Iterator[Sample]:
    if bus := entry.get("bus"):
        for state in ("alive", "silent", "failed"):
            yield "soh_bus_state", bus["state"] == state, {"source": source, "state": state}
        yield "soh_bus_dropped_frames_total", bus["dropped_frames"], {"source": source}
        yield "soh_bus_charging", bool(entry.get("charge")), {"source": source}


def _of_battery(view: BatteryView) -> Iterator[tuple[str, float | None]]:
    status, last = view.status, view.status["health"] or {}
    yield "end_of_life_ratio", _ratio(view.battery.end_of_life_percent)
    yield "nominal_ah", last.get("nominal_ah", view.battery.nominal_ah)
    yield "bms_health_ratio", _ratio(last.get("bms_soh_percent"))
    yield "open_requests", len(status["requests"])
    yield "setup_mistakes", len(status["findings"])
    yield "charges", status["charges"]
    yield "unseen_charges_total", status["charges_not_seen"]
    if health := view.health:
        yield "health_ratio", _ratio(health["soh_percent"])
        yield from zip(("health_low_ratio", "health_high_ratio"), map(_ratio, health["interval_percent"]), strict=True)
        yield "health_timestamp_seconds", parse_time(status["health_time"])
        yield "health_in_one_year_ratio", _ratio((health["forecast"] or {}).get("soh_in_1_year_percent"))
        yield "capacity_ah", health["capacity_ah"]


def _ratio(percent: float | None) -> float | None:
    return None if percent is None else round(percent / 100, 6)
