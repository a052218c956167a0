"""What the page and the report both show of a battery."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import htpy as h

from soh_gateway.api.formatting import in_words, widened
from soh_gateway.api.times import DAY_S, parse_time
from soh_gateway.api.values import Battery
from soh_gateway.health.flagged_tests import UNCONFIRMED
from soh_gateway.report import words
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.report.html import facts, pill

STALE_S = 30 * DAY_S
_NAMES = {"vin": "VIN", "serial": "Serial number"}


def basis_pill(health: Mapping[str, Any] | None) -> h.Element:
    """What an SOH is based on, in a few words."""
    name, tone = words.basis(health["basis"]["kind"] if health and health["soh_percent"] is not None else "none")
    return pill(tone, name)


def headline(dossier: BatteryView) -> h.Element:
    """The SOH, never without its interval, its date and its basis."""
    status, health = dossier.status, dossier.health
    basis = status["health"]["basis"]["text"] if status["health"] else "No charge or test has been recorded yet."
    if not health:
        return h.div[h.p(".figure")["Unknown"], h.p[basis]]
    capacity, rated = (words.amount(health[key], "Ah") for key in ("capacity_ah", "nominal_ah"))
    return h.div[
        h.p[h.span(".figure")[words.percent(health["soh_percent"])], " state of health (SOH) on ", as_of(status)],
        h.p[
            f"The battery holds about {capacity} of its rated {rated}. The true SOH is likely to be ",
            h.strong(".whole")[words.span(health["interval_percent"])],
            " (the 90\xa0% interval).",
        ],
        h.p[basis],
    ]


def details(dossier: BatteryView) -> h.Element | None:
    """The capacity's interval, the BMS's own SOH, and the forecast."""
    if not (health := dossier.health):
        return None
    digits = max(0, 3 - math.floor(math.log10(health["capacity_ah"] or 1)))  # four in all, like the capacity
    low_ah, high_ah = widened([end / 100 * health["nominal_ah"] for end in health["interval_percent"]], digits)
    capacities = f"{low_ah:,.{digits}f} to {high_ah:,.{digits}f}\xa0Ah"
    bms, retention = health["bms_soh_percent"], health.get("retention_interval_percent")
    return facts(
        ("Capacity", [words.amount(health["capacity_ah"], "Ah"), h.small[capacities]]),
        ("The BMS's own SOH", "not reported" if bms is None else words.percent(bms)),
        ("Of its baseline capacity", _ranged(health["retention_percent"], retention) if retention else None),
        *_forecast(health["forecast"]),
    )


def as_of(status: Mapping[str, Any]) -> h.Element:
    """The date of a battery's SOH."""
    return words.whole((status["health_time"] or "")[:10])


def _ranged(percent: float, interval: list[float]) -> h.Node:
    return [words.percent(percent), h.small[words.span(interval)]]


def _forecast(forecast: Mapping[str, Any] | None) -> Iterator[tuple[str, h.Node]]:
    if not forecast:
        return
    yield (
        "Forecast for a year later",
        _ranged(forecast["soh_in_1_year_percent"], forecast["soh_in_1_year_interval_percent"]),
    )
    first, last = (end and end[:7] for end in forecast["end_of_life_interval"])
    between = first and (f"{first} to {last}" if last else f"{first} or later")
    likely = (forecast["end_of_life"] or "")[:7] or "not in sight"
    yield f"Forecast to reach {forecast['end_of_life_percent']:g}\xa0%", [likely, h.small[between]]


def doubts(dossier: BatteryView, now_s: float) -> list[str]:
    """Reasons to distrust the SOH that its interval does not cover."""
    status, found = dossier.status, []
    found += [f"A setting does not fit the data: {finding['message'].rstrip('.')}." for finding in status["findings"]]
    for flag in dossier.flags.values():
        if flag["state"] == UNCONFIRMED:
            found.append(f"{words.sentence(flag['message'])} Until the test is confirmed, the interval holds both.")
    if dossier.is_behind:
        found.append("The SOH does not include the latest charge or correction yet.")
    if any(request["reason"] == "estimators_disagree" for request in status["requests"]):
        found.append("The state of charge and the voltage give different capacities. No test has settled that.")
    if dossier.health and (age_s := now_s - parse_time(status["health_time"])) > STALE_S:
        found.append(f"The SOH is {words.duration(age_s)} old. The battery may have aged since.")
    return found


def rating(battery: Battery) -> str:
    """What is known of a pack beforehand."""
    cells = f"{battery.cells_in_series} cells in series" if battery.cells_in_series else ""
    return ", ".join(filter(None, (f"{battery.nominal_ah:g}\xa0Ah", cells, (battery.chemistry or "").upper())))


def identity(dossier: BatteryView) -> Iterator[tuple[str, h.Node]]:
    """What the pack has said of itself, and which pack it is."""
    for key, text in sorted(dossier.status["identity"].items()):
        yield _NAMES.get(key, in_words(key).capitalize()), h.bdi[text]
    if packs := dossier.status["earlier_packs"]:
        yield "Pack", f"Number {len(packs) + 1}, since {packs[-1]['until'][:10]}. The SOH is of this pack alone."
