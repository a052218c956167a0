"""The typical curves of a cell type, and the graph that searches for a charge's place on each.

Each is the mean curve of a group of similar training charges, with the ways in which its members differ.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from soh_gateway import Features, Floats
from soh_models.export.checked import DOUBLE, INT64, Graph, GraphModel, Tensor
from soh_models.export.kernels import squared_distances

# Assumed values.
NODES, MOST_GROUPS, MODES = 128, 96, 6
GROUP_SHARE, FEWEST_IN_GROUP = 0.01, 5
POOLED = 0.1  # how much of all groups' variation is added to each one's own
RATE_WEIGHT, SHAPE_WEIGHT = 5.0, 1.0  # in grouping, beside one standard deviation of SOH
WIDER, RIDGE = 0.3, 0.1  # a group's ageing is fitted with this power of its weights, and this much shrinkage
USUAL_RESISTANCE = 0.1  # volts per C, where no charge shows it
LEAST_SOH_SD = 0.5  # points: each group reaches this far at least
PARTS = 8  # the graph searches a part of the places at a time, which takes as much less memory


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
    gaps = (np.interp(nodes, x, v - np.interp(x, nodes, mean)) for x, v in zip(soc, volts, strict=True))
    return np.array([mean + gap for gap in gaps])


def _groups(curves: Floats, rate: Floats, soh: Floats, seed: int) -> Floats:
    """Each charge's weight in each group. Groups overlap, and none is a single charge."""
    from sklearn.cluster import KMeans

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


@dataclass(frozen=True)
class CurveSearch(GraphModel):
    """`tables` has the axes curve, node and column; column 0 is the voltage. `nodes_per_charge` is for each curve.

    A vector holds a charge's points, their voltages, and a matrix that weighs the differences. The result
    has, for each curve, the columns at each point of the best place.
    """

    tables: Floats
    nodes_per_charge: Floats
    points: int

    @property
    def _ends(self) -> Floats:
        """The nodes at which a charge may end."""
        return np.arange(self.tables.shape[1], dtype=float)[:, None]

    @property
    def _firsts(self) -> Floats:
        """Where each curve begins when they are laid end to end."""
        curves, nodes, _ = self.tables.shape
        return np.arange(0, curves * nodes, nodes, dtype=float).reshape(-1, 1, 1)

    @property
    def _last(self) -> float:
        return len(self._ends) - 1.001

    def predict(self, vectors: Floats) -> Floats:
        def look_up(table: Floats, nodes: Floats) -> Floats:
            places = nodes.clip(0, self._last) + self._firsts
            below = places.astype(int)
            values: Floats = table[below] + (places - below)[..., None] * (table[below + 1] - table[below])
            return values

        table, results = self.tables.reshape(-1, self.tables.shape[2]), []
        for vector in vectors:
            charge, volts, weights = np.split(vector, [self.points, 2 * self.points])
            back = self.nodes_per_charge.reshape(-1, 1, 1) * charge
            misses = volts - look_up(table[:, :1], back + self._ends)[..., 0]
            costs = ((misses @ weights.reshape(self.points, -1)) * misses).sum(axis=-1, keepdims=True)
            ends = costs.argmin(axis=-2, keepdims=True)
            results.append(look_up(table, back + ends).ravel())
        return np.array(results)

    def build(self, graph: Graph, vectors: Tensor) -> Tensor:
        add, whole, points = graph.add, graph.whole, self.points

        def part(start: int, stop: int, *shape: int) -> Tensor:
            return add("Reshape", add("Slice", vectors, whole(start), whole(stop), whole(1)), whole(*shape))

        def look_up(table: Tensor, nodes: Tensor) -> Tensor:
            places = add("Add", add("Clip", nodes, 0.0, self._last), self._firsts)
            below = add("Cast", places, to=INT64)
            share = add("Unsqueeze", add("Sub", places, add("Cast", below, to=DOUBLE)), whole(-1))
            low, high = (add("Gather", table, rows) for rows in (below, add("Add", below, whole(1))))
            return add("Add", low, add("Mul", share, add("Sub", high, low)))

        table = add("Cast", self.tables.reshape(-1, self.tables.shape[2]).astype(np.float32), to=DOUBLE)
        curves = add("Slice", table, whole(0), whole(1), whole(1))
        back = add("Mul", part(0, points, -1, 1, 1, points), self.nodes_per_charge.reshape(-1, 1, 1))
        volts = part(points, 2 * points, -1, 1, points)
        weights = part(2 * points, (2 + points) * points, -1, points, points)

        def costs(ends: Floats) -> Tensor:
            expected = look_up(curves, add("Add", back, ends))
            misses = add("Sub", volts, add("Reshape", expected, whole(0, -1, points)))
            squares = add("ReduceSum", add("Mul", add("MatMul", misses, weights), misses), whole(-1))
            return add("Reshape", squares, whole(0, -1, *ends.shape))

        best = add("ArgMin", add("Concat", *map(costs, np.array_split(self._ends, PARTS)), axis=-2), axis=-2)
        ends = add("Cast", best, to=DOUBLE)
        return add("Flatten", look_up(table, add("Add", back, ends)))
