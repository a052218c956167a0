"""Combines the estimates of one charge into one SOH."""

from collections.abc import Collection

from soh_gateway.api.values import Estimate

LEAST_VARIANCE = 0.01  # assumed, in points squared


def combined_soh(estimates: Collection[Estimate]) -> float | None:
    """The mean, by precision, of two independent groups: the estimates that use the SOC, and the others."""
    groups = [[one for one in estimates if one.uses_soc == by_soc] for by_soc in (True, False)]
    means = [_group_mean(group) for group in groups if group]
    return _mean(means)[0] if means else None


def _group_mean(group: list[Estimate]) -> tuple[float, float]:
    """A group's SOH and its variance. A bias that all share favours none of them, and averaging leaves it."""
    shared = min(one.bias_sd_points for one in group) ** 2
    soh, variance = _mean([(one.soh_percent, max(one.sd_points**2 - shared, LEAST_VARIANCE)) for one in group])
    return soh, variance + shared


def _mean(values: list[tuple[float, float]]) -> tuple[float, float]:
    """The weighted mean of independent values, with its variance. Each comes with its own."""
    precision = sum(1 / variance for _, variance in values)
    return sum(soh / variance for soh, variance in values) / precision, 1 / precision
