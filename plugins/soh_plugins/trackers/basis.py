"""What a tracker says that its SOH is based on, or why it has none."""

from collections.abc import Sequence
from datetime import UTC, datetime

from soh_gateway import Declined, State

NOTHING_YET = Declined("none", "No charge has given an estimate yet, and no capacity test has been entered.")
TOO_OLD = Declined("none", "The last estimate or capacity test is too old to say anything about today.")
_SIGNALS = {"voltage": "the voltage", "soc": "the state of charge"}


def day(time_s: float) -> str:
    """The date in UTC, in ISO 8601."""
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d}"


def basis(sources: Sequence[State], tested_s: float | None, test_kind: str | None) -> tuple[str, str]:
    """The kind and the text. A source is an estimator, with its `evidence` and its `count` of charges."""
    counts: dict[str, int] = {}
    for source in sources:
        signal = next((words for tag, words in _SIGNALS.items() if tag in source["evidence"]), "other readings")
        counts[signal] = max(counts.get(signal, 0), source["count"])
    charges = " and ".join(f"{signal} in {n} {'charge' if n == 1 else 'charges'}" for signal, n in counts.items())
    if tested_s is not None:
        others = f", and on {charges}." if sources else " alone."
        if test_kind == "reference_charge":
            return "reference_charge", f"Based on a charge from empty to full of {day(tested_s)}{others}"
        return "calibrated", f"Based on a capacity test of {day(tested_s)}{others}"
    text = f"Based on {charges}. No capacity test has confirmed it."
    if all("soc" in source["evidence"] for source in sources):
        return "soc_only", f"{text} Its level comes from the BMS's own state of charge, which can hide fade."
    return "estimated", text
