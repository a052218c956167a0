"""Polynomials of one feature."""

from dataclasses import dataclass

import numpy as np

from soh_gateway import Floats
from soh_models.export.graphs import Graph, GraphModel


@dataclass(frozen=True)
class Polynomial(GraphModel):
    """A polynomial of one element of the vector. Beyond `low` and `high` it goes straight on, and so cannot turn."""

    element: int
    size: int  # of the vector
    coefficients: Floats  # the highest power first
    low: float
    high: float

    @classmethod
    def fit(cls, vectors: Floats, labels: Floats, element: int, degree: int) -> "Polynomial":
        """By least squares."""
        x = vectors[:, element]
        coefficients = np.linalg.lstsq(np.vander(x, degree + 1), labels)[0].astype(float)
        return cls(element, vectors.shape[1], coefficients, float(x.min()), float(x.max()))

    def slope(self, x: Floats) -> Floats:
        """The derivative at each value."""
        return np.asarray(np.polyval(np.polyder(self.coefficients), x.clip(self.low, self.high)))

    def at(self, x: Floats) -> Floats:
        """The function at each value."""
        inside = x.clip(self.low, self.high)
        return np.asarray(np.polyval(self.coefficients, inside) + self.slope(x) * (x - inside))

    def predict(self, vectors: Floats) -> Floats:
        return self.at(vectors[:, self.element])

    def build(self, graph: Graph, vectors: str) -> str:
        return self.build_at(graph, self.build_element(graph, vectors))

    def build_element(self, graph: Graph, vectors: str) -> str:
        """Adds the choice of the element, as one column."""
        return graph.add("MatMul", vectors, np.eye(self.size)[:, [self.element]])

    def build_at(self, graph: Graph, x: str) -> str:
        """Adds the steps of `at`."""
        inside = graph.add("Min", graph.add("Max", x, self.low), self.high)
        slope = _horner(graph, np.polyder(self.coefficients).astype(float), inside)
        beyond = graph.add("Mul", slope, graph.add("Sub", x, inside))
        return graph.add("Add", _horner(graph, self.coefficients, inside), beyond)


def _horner(graph: Graph, coefficients: Floats, x: str) -> str:
    value: str | float = 0.0
    for coefficient in coefficients:
        value = graph.add("Add", graph.add("Mul", x, value), coefficient)
    return str(value)
