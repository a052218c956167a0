"""Payloads as short text for people."""

from collections.abc import Mapping
from typing import Any


def describe_health(health: Mapping[str, Any]) -> str:
    """The figure with its interval, or "unknown"."""
    if health["soh_percent"] is None:
        return "SOH unknown"
    low, high = health["interval_percent"]
    return f"SOH {health['soh_percent']:.1f} % (90 % interval {low:.1f} to {high:.1f}), {health['capacity_ah']:.4g} Ah"
