"""How a battery has been used, as far as that was seen."""

from collections.abc import Mapping

import htpy as h

from soh_gateway.report import words
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.report.html import aside, facts, notice
from soh_gateway.sessions.meter import SOC_BAND_PERCENT, TEMPERATURE_BAND_C


def usage(dossier: BatteryView) -> h.Node:
    """Throughput and equivalent cycles, the time that was not observed, and time by temperature and SOC."""
    totals, charges = dossier.totals, dossier.charges
    charged_ah = sum(charge.charge_ah for charge in charges)
    odometer = [charge.odometer_km for charge in charges if charge.odometer_km is not None]
    cycles = max(charged_ah, totals.in_ah if totals else 0) / dossier.battery.nominal_ah
    common = (
        ("Charges", [f"{len(charges):,}", h.small[f"{words.amount(charged_ah, 'Ah')} in all"]]),
        (
            "Equivalent cycles",
            [f"at least {int(round(cycles * 10, 3)) / 10:,.1f}", h.small["charge in, divided by the rating"]],
        ),
        (
            "Odometer",
            [words.amount(odometer[-1], "km"), h.small[f"{odometer[0]:,.0f} at the first charge"]]
            if odometer
            else None,
        ),
    )
    packs = " They cover the earlier packs too." if dossier.status["earlier_packs"] else ""
    if not totals or not totals.observed_s:
        text = "Only these charges were seen. Driving, parking and charges elsewhere are not counted."
        return [facts(*common), aside(text, packs)]
    unseen, whole_s = dossier.status["charges_not_seen"], totals.observed_s + totals.unobserved_s
    was_wrong = any(alert.get("setting") in ("flip_current", "current_a") for alert in dossier.alerts())
    return [
        was_wrong and notice("warn", "The current had a wrong sign or scale for a time. That is in these totals."),
        facts(
            *common,
            ("Charged", [words.amount(totals.in_ah, "Ah"), h.small[words.amount(totals.in_kwh, "kWh")]]),
            ("Discharged", [words.amount(abs(totals.out_ah), "Ah"), h.small[words.amount(abs(totals.out_kwh), "kWh")]]),
            ("Observed", words.duration(totals.observed_s)),
            ("Not observed", [words.duration(totals.unobserved_s), h.small[_share(totals.unobserved_s / whole_s)]]),
            ("Charges not seen", f"at least {unseen:,}" if unseen else None),
        ),
        aside(
            "These count only what the gateway saw, from its first reading to its last. Use before that, and while "
            "it received no data, is unknown. The shares below are of the observed time alone.",
            packs,
        ),
        h.div(".columns")[
            _bands("Time by temperature of the warmest sensor", totals.by_temperature_s, TEMPERATURE_BAND_C, "°C"),
            _bands("Time by state of charge", totals.by_soc_s, SOC_BAND_PERCENT, "%"),
        ],
    ]


def _share(share: float) -> str:
    """Rounding never makes it all or nothing."""
    text = f"{share:.0%}".replace("%", "\xa0%")
    return {"0\xa0%": "under 1\xa0%", "100\xa0%": "over 99\xa0%"}.get(text, text) if 0 < share < 1 else text


def _bands(title: str, seconds: Mapping[str, float], width: int, unit: str) -> h.Element:
    bands = sorted((int(edge), time_s) for edge, time_s in seconds.items() if time_s > 0)
    most_s, whole_s = max(seconds.values(), default=0), sum(seconds.values())
    rows = [
        h.tr[
            h.td[f"{edge} to {edge + width}\xa0{unit}"],
            h.td[words.duration(time_s)],
            h.td[_share(time_s / whole_s)],
            h.td[h.svg(width="100%", height="10")[h.rect(width=f"{time_s / most_s:.1%}", height="10")]],
        ]
        for edge, time_s in bands
    ]
    return h.div[h.h3[title], h.table(".bars")[h.tbody[rows]] if rows else aside("The BMS did not report it.")]
