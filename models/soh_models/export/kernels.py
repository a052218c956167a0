"""Kernel machines, however they were fitted: Gaussian processes, support vector machines, RBF networks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from soh_gateway import Floats
from soh_models.export.graphs import Graph, GraphModel
from soh_models.export.networks import ridge


@dataclass(frozen=True)
class Kernel:
    """`weight` times one of these, where r = |x - c| / width and p = x . c / width²:

    - "gaussian": exp(-r² / 2). scikit-learn's gamma is 1 / (2 width²)
    - "matern52": (1 + √5 r + 5 r² / 3) exp(-√5 r)
    - "polynomial": (p + offset) ** degree
    - "linear": p

    `width` is one number, or one for each centre.
    """

    kind: Literal["gaussian", "matern52", "polynomial", "linear"]
    width: float | Floats = 1.0
    weight: float = 1.0
    degree: int = 2
    offset: float = 1.0

    def __call__(self, vectors: Floats, centres: Floats) -> Floats:
        """A row for each vector and a column for each centre."""
        if self.kind in ("linear", "polynomial"):
            values = vectors @ centres.T / self.width**2
            values = values if self.kind == "linear" else (values + self.offset) ** self.degree
        elif self.kind == "gaussian":
            values = np.exp(-0.5 * squared_distances(vectors, centres) / self.width**2)
        else:
            reach = np.sqrt(5 * squared_distances(vectors, centres)) / self.width
            values = (1 + reach + reach**2 / 3) * np.exp(-reach)
        return self.weight * values

    def build(self, graph: Graph, vectors: str, centres: Floats) -> str:
        """Adds the kernel to a graph."""
        add = graph.add
        products = add("MatMul", vectors, centres.T)
        if self.kind in ("linear", "polynomial"):
            values = add("Div", products, self.width**2)
            values = values if self.kind == "linear" else add("Pow", add("Add", values, self.offset), self.degree)
            return add("Mul", values, self.weight)
        lengths = add("Add", add("ReduceSumSquare", vectors, axes=[1]), (centres**2).sum(axis=1))
        squares = add("Div", add("Max", add("Sub", lengths, add("Mul", products, 2.0)), 0.0), self.width**2)
        if self.kind == "gaussian":
            return add("Mul", add("Exp", add("Mul", squares, -0.5)), self.weight)
        reach = add("Sqrt", add("Mul", squares, 5.0))
        factor = add("Add", add("Add", reach, 1.0), add("Mul", squares, 5 / 3))
        return add("Mul", add("Mul", factor, add("Exp", add("Neg", reach))), self.weight)


@dataclass(frozen=True)
class KernelMachine(GraphModel):
    """`gram(kernels, vectors, centres) @ weights + bias`. `centres` has a row for each weight, and may have none."""

    kernels: Sequence[Kernel]
    centres: Floats
    weights: Floats
    bias: float = 0.0

    def predict(self, vectors: Floats) -> Floats:
        return gram(self.kernels, vectors, self.centres) @ self.weights + self.bias

    def build(self, graph: Graph, vectors: str) -> str:
        if not len(self.centres):
            return graph.add("Add", graph.add("MatMul", vectors, np.zeros((self.centres.shape[1], 1))), self.bias)
        summed = graph.add("Sum", *(kernel.build(graph, vectors, self.centres) for kernel in self.kernels))
        return graph.add("Add", graph.add("MatMul", summed, self.weights[:, None]), self.bias)


def gram(kernels: Sequence[Kernel], vectors: Floats, centres: Floats) -> Floats:
    """The sum of the kernels, with a row for each vector and a column for each centre."""
    return sum((kernel(vectors, centres) for kernel in kernels[1:]), kernels[0](vectors, centres))


def squared_distances(vectors: Floats, centres: Floats) -> Floats:
    """A row for each vector and a column for each centre."""
    squares: Floats = (vectors**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1) - 2 * vectors @ centres.T
    return np.maximum(squares, 0)


def fit_rbf_network(
    vectors: Floats, labels: Floats, nodes: int, width: float, penalty: float, seed: int
) -> KernelMachine:
    """Gaussian nodes at k-means centres, and output weights by `ridge`.

    `width` is in units of the vectors' root-mean-square distance from their mean. There are at most
    half as many nodes as distinct vectors.
    """
    from sklearn.cluster import KMeans

    nodes = max(1, min(nodes, len(np.unique(vectors.round(9), axis=0)) // 2))
    centres = KMeans(nodes, n_init=1, random_state=seed).fit(vectors).cluster_centers_
    kernel = Kernel("gaussian", width * (math.sqrt(vectors.var(axis=0).sum()) or 1.0))
    return KernelMachine([kernel], centres, *ridge(kernel(vectors, centres), labels, penalty))
