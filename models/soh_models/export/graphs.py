"""Models that write their own ONNX graph, in float64."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from soh_gateway import Floats


@dataclass
class Graph:
    """The steps of an ONNX graph. A value is known by its name."""

    nodes: list[tuple[str, list[str], str, dict[str, Any]]] = field(default_factory=list)
    constants: dict[str, NDArray[np.floating]] = field(default_factory=dict)

    def add(self, operator: str, *inputs: str | ArrayLike, **attributes: Any) -> str:
        """Appends an operator of opset 17, and names its result. An input that is not a name is a constant.

        A constant of float32 is stored as such, and needs a `Cast`.
        """
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        result = f"step{len(self.nodes)}"
        self.nodes.append((operator, names, result, attributes))
        return result

    def _constant(self, value: ArrayLike) -> str:
        name = f"constant{len(self.constants)}"
        array = np.asarray(value)
        self.constants[name] = array if array.dtype == np.float32 else array.astype(float)
        return name


class GraphModel(ABC):
    """One function, written twice: in numpy and as a graph. The export checks that they agree."""

    @abstractmethod
    def predict(self, vectors: Floats) -> Floats:
        """One value for each row of `vectors`, or a row of values if the model has several outputs."""

    @abstractmethod
    def build(self, graph: Graph, vectors: str) -> str:
        """Adds the steps of `predict`. The result always has two axes: rows and outputs."""


@dataclass(frozen=True)
class Rescaled(GraphModel):
    """`scale` times a model's output, plus `offset`: for a model that was fitted to scaled labels."""

    model: GraphModel
    scale: float
    offset: float = 0.0

    def predict(self, vectors: Floats) -> Floats:
        return self.scale * self.model.predict(vectors) + self.offset

    def build(self, graph: Graph, vectors: str) -> str:
        return graph.add("Add", graph.add("Mul", self.model.build(graph, vectors), self.scale), self.offset)
