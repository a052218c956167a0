"""What the page and the report both show of a battery."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import htpy as h

from soh_gateway.core.times import DAY_S, parse_time
from soh_gateway.core.values import Battery
from soh_gateway.report import words
from soh_gateway.report.html import aside, facts, pill, table
from soh_gateway.store.dossier import Dossier, Entry

STALE_S = 30 * DAY_S
_NAMES = {"vin": "VIN", "serial": "Serial number"}


def end_of_life_percent(dossier: Dossier) -> float:
    """The limit that the health was worked out with, which the record has only within a forecast."""
    forecast = dossier.health and dossier.health["forecast"]
    return float(forecast["end_of_life_percent"] if forecast else dossier.battery.end_of_life_percent)


def basis_pill(health: Mapping[str, Any] | None) -> h.Element:
    """What a figure rests on, in a few words. A plugin's own kind is shown as it is."""
    kind = health["basis"]["kind"] if health and health["soh_percent"] is not None else "none"
    name, tone = words.BASES.get(kind, (kind, "plain"))
    return pill(tone, name)


def headline(dossier: Dossier) -> h.Element:
    """The figure, never without its interval, its date and its basis."""
    status, health = dossier.status, dossier.health
    basis = status["health"]["basis"]["text"] if status["health"] else "No charge or test has been recorded yet."
    if not health:
        return h.div[h.p(".figure")["Unknown"], h.p[basis]]
    rated_ah = health["nominal_ah"]
    digits = max(0, 2 - math.floor(math.log10(health["capacity_ah"] or 1)))  # three in all
    low_ah, high_ah = words.widened([end / 100 * rated_ah for end in health["interval_percent"]], digits)
    bms, retention = health["bms_soh_percent"], health.get("retention_interval_percent")
    capacities = f"{low_ah:.{digits}f} to {high_ah:.{digits}f}\xa0Ah"
    tiles = facts(
        (f"Capacity, of {rated_ah:g}\xa0Ah", [f"{health['capacity_ah']:.{digits}f}\xa0Ah", h.small[capacities]]),
        ("The BMS says", "no figure" if bms is None else f"{bms:g}\xa0%"),
        ("Of its own first test", _ranged(health["retention_percent"], retention) if retention else None),
        *_forecast(health["forecast"]),
    )
    figure = h.div[
        h.p(".figure")[words.percent(health["soh_percent"])],
        h.p[h.strong[words.span(health["interval_percent"])], " (90 % interval), as of ", as_of(status)],
        h.p[basis_pill(health)],
    ]
    return h.div[h.div(".columns")[figure, tiles], aside(basis)]


def as_of(status: Mapping[str, Any]) -> h.Element:
    """The date of a battery's figure."""
    return words.whole((status["health_time"] or "")[:10])


def _ranged(figure: float, interval: list[float]) -> h.Node:
    return [words.percent(figure), h.small[words.span(interval)]]


def _forecast(forecast: Mapping[str, Any] | None) -> Iterator[tuple[str, h.Node]]:
    if not forecast:
        return
    yield "Forecast, a year on", _ranged(forecast["soh_in_1_year_percent"], forecast["soh_in_1_year_interval_percent"])
    first, last = (end and end[:7] for end in forecast["end_of_life_interval"])
    between = first and (f"{first} to {last}" if last else f"{first} to far later")
    likely = (forecast["end_of_life"] or "")[:7] or "not in sight"
    yield f"Forecast, at {forecast['end_of_life_percent']:g}\xa0%", [likely, h.small[between]]


def doubts(dossier: Dossier, now_s: float) -> list[str]:
    """What puts the figure in doubt, beyond its interval."""
    status, found = dossier.status, []
    found += [f"A setting does not fit the data: {finding['message'].rstrip('.')}." for finding in status["findings"]]
    if dossier.is_behind:
        found.append("The record holds a charge or a correction that the figure does not heed yet.")
    if any(request["reason"] == "estimators_disagree" for request in status["requests"]):
        found.append("The SOC and the voltage tell of different capacities, and no test has settled that.")
    if dossier.health and (age_s := now_s - parse_time(status["health_time"])) > STALE_S:
        found.append(f"The figure is {words.duration(age_s)} old. What has happened to the pack since is not in it.")
    return found


def rating(battery: Battery) -> str:
    """What is known of a pack beforehand."""
    cells = f"{battery.cells_in_series} cells in series" if battery.cells_in_series else ""
    return ", ".join(filter(None, (f"{battery.nominal_ah:g}\xa0Ah", cells, (battery.chemistry or "").upper())))


def identity(dossier: Dossier) -> Iterator[tuple[str, h.Node]]:
    """What the pack has said of itself, and which pack it is."""
    for key, text in sorted(dossier.status["identity"].items()):
        yield _NAMES.get(key, key.replace("_", " ").capitalize()), h.bdi[text]
    if packs := dossier.status["earlier_packs"]:
        yield "Pack", f"Number {len(packs) + 1}, since {packs[-1]['until'][:10]}. The figure is of this pack alone."


def tests_table(dossier: Dossier) -> h.Node:
    """Every test, withdrawn ones too, and every charge that stood in for one. The newest comes first."""
    rows = [(entry.test.time_s, _test_row(entry, dossier)) for entry in dossier.tests]
    for charge in dossier.references:
        remark: h.Node = ["A charge from empty to full, by the pack's own sensor.", h.small[charge.session]]
        rows.append((charge.end_s, [words.amount(charge.charge_ah, "Ah"), None, remark]))
    if not rows:
        return h.p["No capacity test has been entered."]
    rows.sort(key=lambda row: row[0])
    dated: list[list[h.Node]] = [[words.whole(words.day(time_s)), *cells] for time_s, cells in reversed(rows)]
    return table(("Date", "Measured", "SOH", "Remarks"), dated, stacked=True)


def _test_row(entry: Entry, dossier: Dossier) -> list[h.Node]:
    test = entry.test
    successor = next((other.test.id for other in dossier.tests if other.replaces == test.id), None)
    conditions = [f"{v:g}\xa0{unit}" for v, unit in ((test.temperature_c, "°C"), (test.c_rate, "C")) if v is not None]
    remarks = [
        entry.is_withdrawn and h.strong[f"Corrected by {successor}. " if successor else "Withdrawn. "],
        dossier.pack_at(test.time_s) < dossier.pack_at(math.inf) and h.strong["Of an earlier pack. "],
        f"Made {' and '.join(test.flaws)}, so it counts for less. " if test.flaws else None,
        h.q[h.bdi[test.note]] if test.note else None,
        h.small[h.bdi[test.id], f", entered {words.day(entry.entered_s)}" if entry.entered_s else None],
    ]
    struck = h.s if entry.is_withdrawn else h.span
    measured = [struck[words.amount(test.capacity_ah, "Ah")], h.small[", ".join(conditions) or "conditions not given"]]
    soh = [struck[words.percent(entry.soh_percent)], h.small(".whole")[words.span(entry.interval_percent)]]
    return [measured, soh, remarks]


def alerts_table(alerts: list[dict[str, Any]]) -> h.Element:
    """The newest comes first."""
    rows = ((words.whole(alert["time"][:10]), words.sentence(alert["message"])) for alert in reversed(alerts))
    return table(("Date", "Alert"), rows)
