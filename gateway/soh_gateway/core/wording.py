"""Numbers and payloads as short text for people."""

from collections.abc import Mapping
from typing import Any


def rounded_ah(ah: float, decimals: int = 3) -> float:
    """To these decimals, or to four significant digits if that is finer, as it is for a small cell."""
    return round(ah, decimals) if abs(ah) >= 10 ** (3 - decimals) else round(float(f"{ah:.4g}"), 9)


def format_amount(value: float) -> str:
    """Ampere-hours, amperes or the like to four significant digits, never with an exponent: 1,250 or 0.00225."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{rounded_ah(value, 0) + 0.0:.9f}".rstrip("0").rstrip(".")


def describe_health(health: Mapping[str, Any]) -> str:
    """The figure with its interval, or "unknown"."""
    if health["soh_percent"] is None:
        return "SOH unknown"
    low, high = health["interval_percent"]
    capacity = format_amount(health["capacity_ah"])
    return f"SOH {health['soh_percent']:.1f} % (90 % interval {low:.1f} to {high:.1f}), {capacity} Ah"
