"""Kernel machines, however they were fitted: Gaussian processes, support vector machines, RBF networks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from soh_gateway import Floats
from soh_models.export.checked import GraphModel
from soh_models.export.networks import ridge


@dataclass(frozen=True)
class Kernel:
    """`weight` times one of these, where r = |x - c| / width and p = x . c / width²:

    - "gaussian": exp(-r² / 2). scikit-learn's gamma is 1 / (2 width²)
    - "matern52": (1 + √5 r + 5 r² / 3) exp(-√5 r)
    - "polynomial": (p + offset) ** degree

    `width` is one number, or one for each centre.
    """

    kind: Literal["gaussian", "matern52", "polynomial"]
    width: float | Floats = 1.0
    weight: float = 1.0
    degree: int = 2
    offset: float = 1.0

    def __call__(self, vectors: Floats, centres: Floats) -> Floats:
        """A row for each vector and a column for each centre."""
        if self.kind == "polynomial":
            values = (vectors @ centres.T / self.width**2 + self.offset) ** self.degree
        elif self.kind == "gaussian":
            values = np.exp(-0.5 * squared_distances(vectors, centres) / self.width**2)
        else:
            reach = np.sqrt(5 * squared_distances(vectors, centres)) / self.width
            values = (1 + reach + reach**2 / 3) * np.exp(-reach)
        return self.weight * values


@dataclass(frozen=True)
class KernelMachine(GraphModel):
    """`gram(kernels, vectors, centres) @ weights + bias`. `centres` has a row for each weight, and may have none."""

    kernels: Sequence[Kernel]
    centres: Floats
    weights: Floats
    bias: float = 0.0

    def predict(self, vectors: Floats) -> Floats:
        if not len(self.centres):  # a graph cannot work on empty tensors
            return vectors @ np.zeros(self.centres.shape[1]) + self.bias
        return gram(self.kernels, vectors, self.centres) @ self.weights + self.bias


def gram(kernels: Sequence[Kernel], vectors: Floats, centres: Floats) -> Floats:
    """The sum of the kernels, with a row for each vector and a column for each centre."""
    return sum((kernel(vectors, centres) for kernel in kernels[1:]), kernels[0](vectors, centres))


def squared_distances(vectors: Floats, centres: Floats) -> Floats:
    """A row for each vector and a column for each centre."""
    squares: Floats = (vectors**2).sum(axis=1, keepdims=True) + (centres**2).sum(axis=1) - 2 * vectors @ centres.T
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
