"""The graph of `any-window`: typical curves of a cell type, and the search for a charge's place on each."""

from dataclasses import dataclass

import numpy as np

from soh_gateway import Floats
from soh_models.export.graphs import Graph, GraphModel

DOUBLE, INT64 = 11, 7  # ONNX's numbers for these types
PARTS = 8  # the graph searches a part of the places at a time, which takes as much less memory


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

    def build(self, graph: Graph, vectors: str) -> str:
        add, points = graph.add, self.points

        def whole(*values: int) -> str:
            return add("Cast", values, to=INT64)

        def part(start: int, stop: int, *shape: int) -> str:
            return add("Reshape", add("Slice", vectors, whole(start), whole(stop), whole(1)), whole(*shape))

        def look_up(table: str, nodes: str) -> str:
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

        def costs(ends: Floats) -> str:
            expected = look_up(curves, add("Add", back, ends))
            misses = add("Sub", volts, add("Reshape", expected, whole(0, -1, points)))
            squares = add("ReduceSum", add("Mul", add("MatMul", misses, weights), misses), whole(-1))
            return add("Reshape", squares, whole(0, -1, *ends.shape))

        best = add("ArgMin", add("Concat", *map(costs, np.array_split(self._ends, PARTS)), axis=-2), axis=-2)
        ends = add("Cast", best, to=DOUBLE)
        return add("Flatten", look_up(table, add("Add", back, ends)))
