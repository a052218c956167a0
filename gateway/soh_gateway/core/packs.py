"""The packs that have served as one battery, one after the other."""

from dataclasses import dataclass

from soh_gateway.core.alerts import Alert
from soh_gateway.core.times import iso


@dataclass(frozen=True)
class Replacement:
    """Another pack is there from this time on. `cause` says how that is known."""

    id: str
    time_s: float
    cause: str


def replaced_alert(replacement: Replacement, number: int) -> Alert:
    """For the pack that begins with a replacement. They are numbered from 1."""
    text = f"the history of pack {number} begins at {iso(replacement.time_s)}: {replacement.cause}"
    return Alert("pack_replaced", f"{text} (replacement {replacement.id})")
