"""The lists of a battery's capacity tests and alerts, on the page and in the report."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import htpy as h

from soh_gateway.api.times import parse_time
from soh_gateway.health.alerts import SUDDEN_POINTS, SUDDEN_S
from soh_gateway.health.flagged_tests import BEFORE_DATA, SET_ASIDE, UNCONFIRMED
from soh_gateway.report import words
from soh_gateway.report.battery_view import BatteryView, Entry
from soh_gateway.report.html import table

_FLAGS = {
    UNCONFIRMED: "Unconfirmed: it contradicts the other evidence. ",
    SET_ASIDE: "Set aside: it contradicted the other evidence, and was never confirmed. ",
    BEFORE_DATA: "Dated long before the first charge. ",
}


def tests_table(dossier: BatteryView, action: Callable[[Entry], h.Node] = lambda entry: None) -> h.Node:
    """Every test, withdrawn ones too, and every charge that stood in for one. The newest comes first."""
    rows = [(entry.test.time_s, _test_row(entry, dossier, action(entry))) for entry in dossier.tests]
    for charge in dossier.references:
        remark: h.Node = "A charge from empty to full, measured by the pack's own sensor."
        rows.append((charge.end_s, [words.amount(charge.charge_ah, "Ah"), None, remark]))
    if not rows:
        return h.p["No capacity test has been entered."]
    rows.sort(key=lambda row: row[0])
    dated: list[list[h.Node]] = [[words.whole(words.day(time_s)), *cells] for time_s, cells in reversed(rows)]
    return table(("Date", "Measured", "SOH", "Remarks"), dated, stacked=True)


def _test_row(entry: Entry, dossier: BatteryView, action: h.Node) -> list[h.Node]:
    test, flag = entry.test, dossier.flags.get(entry.test.id)
    successor = next((other.test for other in dossier.tests if other.replaces == test.id), None)
    conditions = [f"{v:g}\xa0{unit}" for v, unit in ((test.temperature_c, "°C"), (test.c_rate, "C")) if v is not None]
    remarks = [
        entry.is_withdrawn and h.strong[f"Corrected to the {words.test(successor)}. " if successor else "Withdrawn. "],
        dossier.pack_at(test.time_s) < dossier.pack_at(math.inf) and h.strong["Of an earlier pack. "],
        h.strong[_FLAGS[flag["state"]]] if flag else None,
        entry.is_confirmed and not entry.is_withdrawn and "The operator has confirmed the result. ",
        f"Made {' and '.join(test.flaws)}, so it counts for less. " if test.flaws else None,
        h.q[h.bdi[test.note]] if test.note else None,
        h.small(title=f"Its id is {test.id}")[f"Entered {words.day(entry.entered_s)}"] if entry.entered_s else None,
        action,
    ]
    struck = h.s if entry.is_withdrawn else h.span
    measured = [struck[words.amount(test.capacity_ah, "Ah")], h.small[", ".join(conditions) or "conditions not given"]]
    soh = [struck[words.percent(entry.soh_percent)], h.small(".whole")[words.span(entry.interval_percent)]]
    return [measured, soh, remarks]


def alerts_table(dossier: BatteryView, alerts: list[dict[str, Any]]) -> h.Element:
    """The newest comes first. A test that an alert names by its id is named by its capacity and date instead."""
    tests = {entry.test.id: words.test(entry.test) for entry in dossier.tests}

    def cell(alert: dict[str, Any]) -> h.Node:
        text = words.sentence(re.sub(r"\btest (\S+)", lambda found: tests.get(found[1], found[0]), alert["message"]))
        cause = _withdrawn_cause(alert, dossier)
        return [h.strong[f"Withdrawn, with the {cause} that caused it. "], h.s[text]] if cause else text

    return table(("Date", "Alert"), ((words.whole(alert["time"][:10]), cell(alert)) for alert in reversed(alerts)))


def _withdrawn_cause(alert: Mapping[str, Any], dossier: BatteryView) -> str | None:
    """What the alert was due to, if that has since been withdrawn or corrected.

    A test may cause an alert about the SOH long after it, so such an alert is compared with the recomputed history.
    """
    kind, message, until_s = alert["kind"], alert["message"], parse_time(alert["time"]) + 1  # its time is rounded
    if kind == "pack_replaced":
        is_undone = any(message.endswith(f"(replacement {name})") for name in dossier.withdrawn_replacements())
        return "pack replacement" if is_undone else None
    gone = [entry.test.id for entry in dossier.tests if entry.is_withdrawn and entry.test.time_s <= until_s]
    time_s, soh = dossier.trend[dossier.trend[:, 0] <= until_s, :2].T
    if kind == "calibration_flagged":  # version 0.2 names the test only in the message
        holds = not any(name in alert.get("calibrations", ()) or f"the test {name} " in message for name in gone)
    elif kind == "threshold_crossed":
        holds = bool((soh[-1:] < float(re.findall(r"[\d.]+", message)[0])).any())
    elif kind == "sudden_loss":
        holds = bool((soh[time_s >= until_s - 1 - SUDDEN_S] - soh[-1:] >= SUDDEN_POINTS).any())
    else:
        holds = True
    return "test result" if gone and not holds else None
