"""Groups of similar training charges, each reduced to a mean curve and the ways in which its members differ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from soh_gateway import Features, Floats

# Assumed values.
NODES, MOST_GROUPS, MODES = 128, 96, 6
GROUP_SHARE, FEWEST_IN_GROUP = 0.01, 5
POOLED = 0.1  # how much of all groups' variation is added to each one's own
RATE_WEIGHT, SHAPE_WEIGHT = 5.0, 1.0  # in grouping, beside one standard deviation of SOH
WIDER, RIDGE = 0.3, 0.1  # a group's ageing is fitted with this power of its weights, and this much shrinkage
USUAL_RESISTANCE = 0.1  # volts per C, where no charge shows it
LEAST_SOH_SD = 0.5  # points: each group reaches this far at least


@dataclass(frozen=True)
class TypicalCurves:
    """Voltage, less `resistance` times the C-rate, over SOC in steps of `soc_step`.

    `tables` has the axes group, node and column. The columns are the voltage, its slope, the C-rate, the
    change for one `soh_sd`, the variance that the modes leave, and then the modes.
    """

    tables: Floats
    soc_step: float
    soh: Floats
    soh_sd: Floats
    resistance: float


def typical_curves(profiles: Sequence[Features], soh: Floats, seed: int) -> TypicalCurves:
    """From the `charge-profile` of each charge, whole or not."""
    charge, volts, rate = (np.array([each[name] for each in profiles]) for name in ("charge", "voltage_v", "c_rate"))
    resistance = _resistance(charge, volts, rate)
    volts = volts - resistance * rate
    soc = charge * 100 / soh[:, None]
    soc = soc + _end_soc(soc, volts)[:, None]
    nodes = np.linspace(soc.min() - 0.01, soc.max() + 0.02, NODES)
    curves = _completed(nodes, soc, volts)
    rates = np.array([np.interp(nodes, *pair) for pair in zip(soc, rate, strict=True)])
    weights = _groups(curves, rate.max(axis=1), soh, seed)
    means = weights @ soh
    sds = np.sqrt(np.sum(weights * (soh - means[:, None]) ** 2, axis=1) + LEAST_SOH_SD**2)
    columns, covariances = [], []
    for weight, mean, sd in zip(weights, means, sds, strict=True):
        age, curve = (soh - mean) / sd, weight @ curves
        wider = weight**WIDER / np.sum(weight**WIDER)
        apart = age - wider @ age
        ageing = (wider * apart) @ curves / (wider @ apart**2 + RIDGE)
        rest = curves - curve - np.outer(age, ageing)
        covariances.append((rest.T * weight) @ rest)
        columns.append(np.c_[curve, np.gradient(curve, nodes), weight @ rates, ageing])
    pooled = POOLED * np.mean(covariances, axis=0)
    tables = np.array([np.c_[first, _modes(own + pooled)] for first, own in zip(columns, covariances, strict=True)])
    return TypicalCurves(tables, float(nodes[1] - nodes[0]), means, sds, resistance)


def _resistance(charge: Floats, volts: Floats, rate: Floats) -> float:
    """The value that makes the upper half of a curve smoothest where the current steps or tapers."""
    upper = slice(charge.shape[1] // 2, None)
    found = [
        np.linalg.lstsq(np.c_[i, np.vander(q, 3)], v)[0][0]
        for q, v, i in zip(charge[:, upper], volts[:, upper], rate[:, upper], strict=True)
        if np.quantile(i, 0.1) < 0.7 * i.max()
    ]
    return float(np.median(found)) if found and np.median(found) > 0 else USUAL_RESISTANCE


def _mean_rise(values: Floats) -> Floats:
    """The sum of the mean steps between columns. Unlike the mean, it does not jump where a row begins or ends."""
    steps = np.diff(values)
    counts = np.isfinite(steps).sum(axis=0)
    known = np.flatnonzero(counts >= 0.1 * counts.max())
    means = np.nansum(steps, axis=0)[known] / counts[known]
    rise: Floats = np.r_[0, np.cumsum(np.interp(np.arange(len(counts)), known, means))]
    return rise


def _on_grid(grid: Floats, places: Floats, values: Floats) -> Floats:
    return np.array([np.interp(grid, *pair, left=np.nan, right=np.nan) for pair in zip(places, values, strict=True)])


def _end_soc(soc: Floats, volts: Floats) -> Floats:
    """Where each charge ended, judged by its voltage. One that ended as high as is usual counts as full, at 0."""
    rising = np.maximum.accumulate(volts, axis=1)
    levels = np.linspace(rising.min(), np.quantile(rising[:, -1], 0.9), 4 * NODES)
    typical = _mean_rise(_on_grid(levels, rising, soc))
    ends: Floats = np.interp(rising[:, -1], levels, typical - typical[-1])
    return ends


def _completed(nodes: Floats, soc: Floats, volts: Floats) -> Floats:
    """Each curve on all nodes. Beyond its ends it runs parallel to the mean."""
    curves = _on_grid(nodes, soc, volts)
    mean = _mean_rise(curves)
    return np.array(
        [mean + np.interp(nodes, x, v - np.interp(x, nodes, mean)) for x, v in zip(soc, volts, strict=True)]
    )


def _groups(curves: Floats, rate: Floats, soh: Floats, seed: int) -> Floats:
    """Each charge's weight in each group. Groups overlap, and none is a single charge."""
    from sklearn.cluster import KMeans

    from soh_models.export.kernels import squared_distances

    shapes = curves[:, NODES // 4 :] - curves[:, NODES // 4 :].mean(axis=0)
    shapes /= np.sqrt(shapes.var(axis=0).sum()) + 1e-9
    traits = np.c_[soh / (soh.std() + LEAST_SOH_SD), RATE_WEIGHT * np.log(rate), SHAPE_WEIGHT * shapes]
    count = min(MOST_GROUPS, len(np.unique(traits, axis=0)) // 4 + 1)
    distances = squared_distances(KMeans(count, n_init=1, random_state=seed).fit(traits).cluster_centers_, traits)
    farthest = min(max(FEWEST_IN_GROUP, int(GROUP_SHARE * len(soh))), len(soh) - 1)
    weights: Floats = np.exp(-distances / (np.sort(distances)[:, [farthest]] + 1e-9))
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _modes(covariance: Floats) -> Floats:
    """The variance that the main modes leave, and those. They come from correlations, lest the steep ends rule."""
    spread = np.sqrt(np.diag(covariance))[:, None] + 1e-4
    values, axes = np.linalg.eigh(covariance / spread / spread.T)
    modes = axes[:, -MODES:] * np.sqrt(values[-MODES:].clip(0)) * spread
    columns: Floats = np.c_[(np.diag(covariance) - np.sum(modes**2, axis=1)).clip(0), modes]
    return columns
