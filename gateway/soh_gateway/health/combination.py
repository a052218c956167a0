"""One figure from the estimates of one charge."""

from collections.abc import Collection

from soh_gateway.api.values import Estimate

LEAST_VARIANCE = 0.01


def combined_soh(estimates: Collection[Estimate]) -> float | None:
    """Those that rest on the SOC are one witness, and the others a second. Each counts by its precision."""
    groups = [[one for one in estimates if one.uses_soc == by_soc] for by_soc in (True, False)]
    witnesses = [_witness(group) for group in groups if group]
    return _mean(witnesses)[0] if witnesses else None


def _witness(group: list[Estimate]) -> tuple[float, float]:
    """A bias that all of a group share favours none of them, and averaging leaves it."""
    shared = min(one.bias_sd_points for one in group) ** 2
    soh, variance = _mean([(one.soh_percent, max(one.sd_points**2 - shared, LEAST_VARIANCE)) for one in group])
    return soh, variance + shared


def _mean(figures: list[tuple[float, float]]) -> tuple[float, float]:
    """The weighted mean of independent figures, with its variance. Each comes with its own."""
    precision = sum(1 / variance for _, variance in figures)
    return sum(soh / variance for soh, variance in figures) / precision, 1 / precision
