"""The SOH against a threshold, stated no more firmly than the evidence allows."""

import math
from dataclasses import dataclass

from soh_gateway.api.errors import InputError
from soh_gateway.api.formatting import widened
from soh_gateway.api.times import DAY_S
from soh_gateway.report import words
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.report.parts import doubts

RECENT_TEST_S = 183 * DAY_S
_WITHOUT_TEST = {
    "soc_only": "The SOH depends on the state of charge that the battery itself reports. If that hides a loss of "
    "capacity, the true SOH is lower, perhaps even below the interval.",
    "reference_charge": "The SOH is based on a charge measured by the battery's own sensor, not on a capacity test.",
}


@dataclass(frozen=True)
class Verdict:
    """`reservations` are the reasons why a side of the threshold is only an indication."""

    tone: str
    title: str
    text: str
    reservations: list[str]


def read_threshold(text: str) -> float:
    """SOH in percent. A fraction such as 0.7 is refused, since every pack would be above it."""
    try:
        value = float(text.strip().removesuffix("%").replace(",", "."))
    except ValueError:
        value = math.nan
    if not 10 <= value <= 100:
        raise InputError(f"{text[:40]!r} is not a percentage from 10 to 100, like 70")
    return value


def judge(dossier: BatteryView, threshold: float, now_s: float) -> Verdict:
    """A side is stated only if the whole interval lies on it, and firmly only if there is no reservation."""
    reservations, limit = doubts(dossier, now_s), f"{threshold:g}\xa0%"
    if not (health := dossier.health):
        return Verdict("plain", "No statement", f"There is no SOH to compare with {limit}.", reservations)
    reservations = _of_the_test(dossier, health["basis"]["kind"], now_s) + reservations
    low, high = widened(health["interval_percent"])
    if low <= threshold <= high:
        text = f"The interval includes {limit}, so the battery may be on either side of the threshold."
        return Verdict("warn", f"Undecided at {limit}", text, reservations)
    side = "above" if low > threshold else "below"
    text = f"The whole interval lies {side} the threshold of {limit}."
    if reservations:
        return Verdict("warn", f"Not confirmed: the estimate is {side} {limit}", text, reservations)
    return Verdict("good" if side == "above" else "bad", f"{side.capitalize()} {limit}", text, [])


def _of_the_test(dossier: BatteryView, basis: str, now_s: float) -> list[str]:
    pack = dossier.pack_at(math.inf)
    entries = [one for one in dossier.tests if not one.is_withdrawn and dossier.pack_at(one.test.time_s) == pack]
    if basis != "calibrated" or not entries:
        return [_WITHOUT_TEST.get(basis, "No capacity test has confirmed the SOH.")]
    last, found = entries[-1], []
    if (age_s := now_s - last.test.time_s) > RECENT_TEST_S:
        found.append(f"The last capacity test is {words.duration(age_s)} old.")
    if last.test.flaws:
        found.append(f"The last capacity test was made {' and '.join(last.test.flaws)}.")
    low, high = dossier.status["health"]["interval_percent"]
    if last.interval_percent[0] > high or last.interval_percent[1] < low:
        found.append(f"The last capacity test gave {words.percent(last.soh_percent)}, which does not match the SOH.")
    if dossier.status["health"].get("online_percent") not in (None, 100):
        found.append("Part of the bank is offline, and the SOH is that of the rest.")
    return found
