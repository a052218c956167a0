"""The printable report of one battery, for a sale or a warranty case."""

from collections.abc import Iterator
from importlib.metadata import version
from itertools import pairwise

import htpy as h

from soh_gateway.core.times import parse_time
from soh_gateway.report import parts, words
from soh_gateway.report.html import aside, document, facts, notice, section, table
from soh_gateway.report.trend import trend_chart
from soh_gateway.report.usage import usage
from soh_gateway.report.verdict import judge
from soh_gateway.store.dossier import Dossier

_LIMITS = (
    "SOH is the capacity in ampere-hours over the rating above. It says nothing of power, range or safety. It is not "
    'the regulatory "state of certified energy", and a warranty may define its figure otherwise.',
    "The interval is meant to hold the true value nine times in ten. That was checked on laboratory cells and in "
    "simulation. On real vehicles, only repeatability has been checked.",
    "Between tests, the figure is estimated from ordinary charges, by the pack's own sensors. An error in its current "
    "sensor or its SOC goes into the figure until a test shows it.",
    "The rating and the tests are as the operator entered them, and the identity is as the BMS gave it. The gateway "
    "cannot verify them. This file is not signed.",
    "The forecast assumes that use and ageing go on as before. A sudden loss cannot be foreseen.",
)


def render_report(
    dossier: Dossier,
    gateway: str,
    now_s: float,
    threshold: float | None = None,
    origin: str | None = None,
    nav: h.Node = None,
) -> str:
    """Without a `threshold`, the end-of-life limit stands in. `origin` says where the data is from, if not a bus.

    `nav` is shown above the report, and not printed.
    """
    limit = parts.end_of_life_percent(dossier) if threshold is None else threshold
    verdict, alerts = judge(dossier, limit, now_s), dossier.alerts()
    changes = _corrections(dossier)
    assumed = " No warranty threshold was given, so this is the gateway's end-of-life limit." * (threshold is None)
    made = f"Made {words.minute(now_s)} UTC by soh-gateway {version('soh-gateway')}"
    return document(
        f"Battery health report: {dossier.battery.id}",
        h.nav[nav] if nav else None,
        h.header[h.h1["Battery health report: ", dossier.battery.id], h.small[made]],
        notice("plain", origin) if origin else None,
        notice(
            verdict.tone,
            h.h2[verdict.title],
            h.p[verdict.text, assumed],
            h.ul[[h.li[text] for text in verdict.reservations]] if verdict.reservations else None,
            aside(f"Corrections and changes in the record: {len(changes)}, listed below.") if changes else None,
        ),
        section("State of health", parts.headline(dossier), trend_chart(dossier, limit, "threshold")),
        section("What the figure refers to", facts(*_identity(dossier, gateway), kind="rows")),
        section("Capacity tests", parts.tests_table(dossier)),
        section(
            "Corrections and changes", table(("Date", "Change"), changes) if changes else h.p["None is in the record."]
        ),
        section("Alerts still in the record", parts.alerts_table(alerts)) if alerts else None,
        section("Use", usage(dossier)),
        section("Limits of the method", h.ul[[h.li[text] for text in _LIMITS]], aside("All times are UTC.")),
        kind="paper",
    )


def _identity(dossier: Dossier, gateway: str) -> Iterator[tuple[str, h.Node]]:
    status, charges = dossier.status, dossier.charges
    yield "Battery", f"{dossier.battery.id}, at the gateway {gateway}"
    vins = dossier.vins()
    yield from (fact for fact in parts.identity(dossier) if not (vins and fact[0] == "VIN"))
    for vin, own, others in vins:
        elsewhere = f", and at {others:,} more that are not counted for this battery" * bool(others)
        remark = elsewhere if vin else ". These are this battery's by the operator's word"
        yield "VIN at the charger", [h.bdi[vin or "None"], f" at {words.counted(own, 'charge')}{remark}."]
    if not status["identity"].keys() & {"serial", "vin"} and not any(vin for vin, *_ in vins):
        yield "Identity", "The record has no serial number or VIN, so nothing in it ties the data to one pack."
    yield "Rating (SOH 100 %)", parts.rating(dossier.battery)
    scales = sorted({words.SOC_SCALES.get(charge.soc_scale, charge.soc_scale) for charge in charges})
    text = f"A capacity drawn from SOC spans 0 to 100 % of {'; or of '.join(scales)}."
    yield "SOC scale", text if scales else None
    if charges:
        answered = sum(charge.soh_percent is not None for charge in charges)
        period = f"{words.day(charges[0].start_s)} to {words.day(charges[-1].end_s)}"
        yield "Data", f"{words.counted(len(charges), 'charge')} from {period}; {answered:,} gave an estimate."
    for request in status["requests"]:
        yield "Open request", f"A capacity test is due: {words.REASONS.get(request['reason'], request['reason'])}."


def _corrections(dossier: Dossier) -> list[list[h.Node]]:
    """All that an operator has done to the record but entering a test, and what the gateway did itself."""
    dated = [(time_s, words.sentence(message)) for time_s, message in dossier.mendings()]
    for applied_s, command in dossier.commands():
        match command:
            case {"command": "calibrate", "replaces": str(old)}:
                dated.append((applied_s, f"The test {old} was corrected by {command['id']}."))
            case {"command": "withdraw", "replacement": str(old)}:
                dated.append((applied_s, f"The pack replacement {old} was withdrawn."))
            case {"command": "withdraw", "calibration": old}:
                dated.append((applied_s, f"The test {old} was withdrawn."))
            case {"command": "dismiss"}:
                dated.append((applied_s, "A request for a capacity test was dismissed."))
    for time_s, name, is_rolled_back in dossier.installs():
        fate = "and later rolled back" if is_rolled_back else "for the whole history"
        dated.append((time_s, f"The model {name} was installed, {fate}."))
    for pack in dossier.status["earlier_packs"]:
        last = "" if pack["capacity_ah"] is None else f", last at about {words.amount(pack['capacity_ah'], 'Ah')},"
        dated.append((parse_time(pack["until"]), f"Pack {pack['pack']}{last} was replaced: {pack['cause']}."))
    rows: list[list[h.Node]] = [[words.whole(words.day(at_s)), text] for at_s, text in sorted(dated, reverse=True)]
    for old, new in pairwise(dossier.ratings()):
        text = f"The description was changed from {parts.rating(old)} to {parts.rating(new)}, for the whole history."
        rows.append(["not recorded", text])
    if assigned := sum(command["command"] == "assign" for _, command in dossier.commands()):
        rows.append(["", f"{words.counted(assigned, 'command')} assigned charges to this battery."])
    if taken := dossier.taken_out():
        rows.append(["", f"Once counted for this battery, and since taken out: {words.counted(taken, 'charge')}."])
    return rows
