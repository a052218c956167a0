"""What a tracker says that its figure rests on, or why it has none."""

from collections.abc import Sequence
from datetime import UTC, datetime

from soh_gateway import Declined, State

NOTHING_YET = Declined("none", "No charge has given an estimate yet, and no capacity test has been entered.")
TOO_OLD = Declined("none", "The last estimate or capacity test is too old to say anything about today.")


def day(time_s: float) -> str:
    """The date in UTC, in ISO 8601."""
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d}"


def basis(sources: Sequence[State], tested_s: float | None, test_kind: str | None) -> tuple[str, str]:
    """The kind and the text. A source has an estimator's `name`, its `evidence` and its `count` of charges."""
    counts = ", ".join(f"{s['count']} {'charge' if s['count'] == 1 else 'charges'} by {s['name']}" for s in sources)
    if tested_s is not None:
        others = f", and on {counts}." if sources else " alone."
        if test_kind == "reference_charge":
            return "reference_charge", f"Rests on a charge from empty to full of {day(tested_s)}{others}"
        return "calibrated", f"Rests on a capacity test of {day(tested_s)}{others}"
    if all("soc" in source["evidence"] for source in sources):
        return "soc_only", (
            f"Rests on {counts}, and so on the BMS's own SOC. A BMS that counts against a fixed capacity "
            "can hide fade from this figure. No capacity test has confirmed it."
        )
    return "estimated", f"Rests on {counts}. No capacity test has confirmed it."
