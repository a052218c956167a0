"""Combines the estimates of one charge into one SOH."""

from collections.abc import Collection

from soh_gateway.api.values import Estimate

LEAST_VARIANCE = 0.01  # assumed, in points squared
REVISED = 0.15  # assumed: the share of a bias's variance that changes between charges, where the level is revised


def combined_soh(estimates: Collection[Estimate]) -> float | None:
    """The mean, by precision, of two independent groups: the estimates that use the SOC, and the others."""
    groups = [[one for one in estimates if one.uses_soc == by_soc] for by_soc in (True, False)]
    means = [_group_mean(group) for group in groups if group]
    return _mean(means)[0] if means else None


def _group_mean(group: list[Estimate]) -> tuple[float, float]:
    """A group's SOH and its variance. A bias that all share favours none of them, and averaging leaves it."""
    if len(group) == 1:
        return group[0].soh_percent, group[0].sd_points ** 2
    shared = min(one.bias_sd_points for one in [one for one in group if not one.trend_percent] or group) ** 2
    common = [(1 - REVISED) * one.bias_sd_points**2 if one.trend_percent else shared for one in group]
    own = [max(one.sd_points**2 - part, LEAST_VARIANCE) for one, part in zip(group, common, strict=True)]
    soh, variance = _mean([(one.soh_percent, part) for one, part in zip(group, own, strict=True)])
    return soh, variance + shared


def _mean(values: list[tuple[float, float]]) -> tuple[float, float]:
    """The weighted mean of independent values, with its variance. Each comes with its own."""
    precision = sum(1 / variance for _, variance in values)
    return sum(soh / variance for soh, variance in values) / precision, 1 / precision
