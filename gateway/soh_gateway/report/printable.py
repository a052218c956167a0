"""The printable report of one battery, for a sale or a warranty case."""

from collections.abc import Iterator
from importlib.metadata import version
from itertools import pairwise

import htpy as h

from soh_gateway.api.formatting import request_reason
from soh_gateway.api.times import parse_time
from soh_gateway.report import listings, parts, words
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.report.html import aside, document, facts, notice, section, table
from soh_gateway.report.trend import trend_chart
from soh_gateway.report.usage import usage
from soh_gateway.report.verdict import judge

_LIMITS = (
    "State of health (SOH) is the capacity in ampere-hours (Ah) divided by the rated capacity. It says nothing about "
    'power, range or safety. It is not the regulatory "state of certified energy", and a warranty may define it '
    "differently.",
    "The interval is meant to contain the true value nine times in ten. That was checked on laboratory cells and in "
    "simulation. On real vehicles, only repeatability has been checked.",
    "Between tests, SOH is estimated from ordinary charges, as measured by the battery's own management system (BMS). "
    "An error in its current sensor or its state of charge (SOC) affects the SOH until a test reveals it.",
    "The operator entered the rated capacity and the tests, and the BMS reported the identity. The gateway cannot "
    "verify them. This file is not signed.",
    "The forecast assumes that use and ageing go on as before. A sudden loss cannot be foreseen.",
)


def render_report(
    dossier: BatteryView,
    gateway: str,
    now_s: float,
    threshold: float | None = None,
    origin: str | None = None,
    nav: h.Node = None,
) -> str:
    """Without a `threshold`, the end-of-life limit stands in. `origin` says where the data is from, if not a bus.

    `nav` is shown above the report, and not printed.
    """
    limit = dossier.battery.end_of_life_percent if threshold is None else threshold
    verdict, alerts = judge(dossier, limit, now_s), dossier.alerts()
    changes = _corrections(dossier)
    assumed = " No warranty threshold was given, so the battery's end-of-life limit is used." * (threshold is None)
    reservations = [h.h3["Reservations"], h.ul[[h.li[text] for text in verdict.reservations]]]
    history = [parts.details(dossier), trend_chart(dossier, limit, "threshold")]
    made = f"Made {words.minute(now_s)} UTC by soh-gateway {version('soh-gateway')}"
    end = f"All times are UTC. This is the end of the report on {dossier.battery.id}. {made}."
    return document(
        f"Battery health report: {dossier.battery.id}",
        h.nav[nav] if nav else None,
        h.header[h.h1["Battery health report: ", dossier.battery.id], h.small[made]],
        notice(
            verdict.tone,
            h.h2[verdict.title],
            parts.headline(dossier),
            h.p[verdict.text, assumed],
            reservations if verdict.reservations else None,
            aside(f"Corrections and changes: {len(changes)}, listed below.") if changes else None,
            h.p[h.em[origin]] if origin else None,
        ),
        section("The battery and its data", facts(*_identity(dossier, gateway), kind="rows")),
        section("State of health over time", history) if any(history) else None,
        section("Capacity tests", listings.tests_table(dossier)),
        section("Corrections and changes", table(("Date", "Change"), changes) if changes else h.p["There are none."]),
        section("Alerts", listings.alerts_table(dossier, alerts)) if alerts else None,
        section("Use", usage(dossier)),
        section("Limits of the method", h.ul[[h.li[text] for text in _LIMITS]], aside(end)),
        kind="paper",
    )


def _identity(dossier: BatteryView, gateway: str) -> Iterator[tuple[str, h.Node]]:
    status, charges = dossier.status, dossier.charges
    yield "Battery", f"{dossier.battery.id} (gateway: {gateway})"
    vins = dossier.vins()
    yield from (fact for fact in parts.identity(dossier) if not (vins and fact[0] == "VIN"))
    for vin, own, others in vins:
        elsewhere = f", and at {others:,} more that are not counted for this battery" * bool(others)
        remark = elsewhere if vin else ". The operator assigned these to this battery"
        yield "VIN at the charger", [h.bdi[vin or "None"], f" at {words.counted(own, 'charge')}{remark}."]
    if not status["identity"].keys() & {"serial", "vin"} and not any(vin for vin, *_ in vins):
        yield "Identity", "The data has no serial number or VIN, so nothing ties it to one particular battery."
    yield "Rating (100 % SOH)", parts.rating(dossier.battery)
    scales = sorted({words.SOC_SCALES.get(charge.soc_scale, words.SOC_SCALES["unknown"]) for charge in charges})
    yield "State of charge (SOC)", " ".join(scales) or None
    if charges:
        answered = sum(charge.soh_percent is not None for charge in charges)
        period = f"{words.day(charges[0].start_s)} to {words.day(charges[-1].end_s)}"
        yield "Data", f"{words.counted(len(charges), 'charge')} from {period}; {answered:,} gave an estimate."
    for request in status["requests"]:
        yield "Open request", f"A capacity test is due: {request_reason(request['reason'])}."


def _corrections(dossier: BatteryView) -> list[list[h.Node]]:
    """Every change to the history, by an operator or by the gateway, other than a new test."""
    dated = [(time_s, words.sentence(message)) for time_s, message in dossier.mendings()]
    tests = {entry.test.id: words.test(entry.test) for entry in dossier.tests}
    for applied_s, command in dossier.commands():
        match command:
            case {"command": "calibrate", "replaces": str(old)}:
                new = tests.get(command["id"], "next one")
                dated.append((applied_s, f"The {tests.get(old, 'test')} was corrected to the {new}."))
            case {"command": "withdraw", "replacement": str()}:
                dated.append((applied_s, "A pack replacement was withdrawn."))
            case {"command": "withdraw", "calibration": old}:
                dated.append((applied_s, f"The {tests.get(old, 'test')} was withdrawn."))
            case {"command": "dismiss"}:
                dated.append((applied_s, "A request for a capacity test was dismissed."))
    for time_s, name, is_rolled_back in dossier.installs():
        outcome = "and later rolled back" if is_rolled_back else "for the whole history"
        dated.append((time_s, f"The model {name} was installed, {outcome}."))
    for pack in dossier.status["earlier_packs"]:
        last = "" if pack["capacity_ah"] is None else f", last at about {words.amount(pack['capacity_ah'], 'Ah')},"
        dated.append((parse_time(pack["until"]), f"Pack {pack['pack']}{last} was replaced: {pack['cause']}."))
    rows: list[list[h.Node]] = [[words.whole(words.day(at_s)), text] for at_s, text in sorted(dated, reverse=True)]
    for before, after in pairwise(dossier.ratings()):
        text = f"The rating was changed from {parts.rating(before)} to {parts.rating(after)}, for the whole history."
        rows.append(["not recorded", text])
    if assigned := sum(command["command"] == "assign" for _, command in dossier.commands()):
        rows.append(["", f"{words.counted(assigned, 'command')} assigned charges to this battery."])
    if taken := dossier.taken_out():
        rows.append(["", f"Once counted for this battery, and since taken out: {words.counted(taken, 'charge')}."])
    return rows
