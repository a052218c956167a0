"""Shu et al.'s fixed-size least-squares support vector machine, with a mixed kernel."""

import math
from collections.abc import Sequence

import numpy as np

from soh_gateway import Floats
from soh_models.export.kernels import Kernel, KernelMachine, gram
from soh_models.export.networks import ridge
from soh_models.training.design import Design
from soh_models.training.regression import Settings, left_out_errors

SWAPS_FOR_EACH = 25
# The logarithms of the width and of the penalty, the polynomial's degree and offset, and its share.
_BOUNDS = ((-0.5, 1.0), (-9.0, -1.0), (0.5, 3.49), (0.0, 3.0), (0.0, 1.0))
_ENTROPY_KERNEL = Kernel("gaussian")


def renyi_entropy(points: Floats) -> float:
    """The paper's equation 15: high for points that are spread out."""
    return -math.log10(_ENTROPY_KERNEL(points, points).mean())


def select_by_entropy(vectors: Floats, size: int, seed: int) -> Floats:
    """Starts from random vectors, and keeps each random swap that raises their entropy."""
    random = np.random.default_rng(seed)
    chosen = random.permutation(vectors)[:size]
    entropy = renyi_entropy(chosen)
    for _ in range(SWAPS_FOR_EACH * len(chosen)):
        trial = chosen.copy()
        trial[random.integers(len(trial))] = vectors[random.integers(len(vectors))]
        if (higher := renyi_entropy(trial)) > entropy:
            chosen, entropy = trial, higher
    return chosen


class FixedSizeLsSvm:
    """A `Fit`. The selection depends on no other setting, so it is made once for each set of rows."""

    def __init__(self, size: int, seed: int) -> None:
        self._size = size
        self._seed = seed
        self._selected: dict[bytes, Floats] = {}

    def __call__(self, rows: Design, settings: Settings) -> KernelMachine:
        if (key := rows.vectors.tobytes()) not in self._selected:
            self._selected[key] = select_by_entropy(rows.vectors, self._size, self._seed)
        centres, share = self._selected[key], settings["polynomial_share"]
        kernels = [
            Kernel("polynomial", weight=share, degree=settings["degree"], offset=settings["offset"]),
            Kernel("gaussian", settings["width"], weight=1 - share),
        ]
        # The support vectors span an approximate feature space (Nyström's), in which every row is fitted.
        values, directions = np.linalg.eigh(gram(kernels, centres, centres))
        kept = values > 1e-9 * values.max()
        mapping = directions[:, kept] / np.sqrt(values[kept])
        weights, bias = ridge(gram(kernels, rows.vectors, centres) @ mapping, rows.soh, settings["penalty"])
        return KernelMachine(kernels, centres, mapping @ weights, bias)

    def anneal(self, rows: Design, trials: int) -> Settings:
        """The settings with the least mean absolute error on rows left out, by simulated annealing."""
        from scipy.optimize import dual_annealing

        def cost(point: Sequence[float]) -> float:
            return float(np.abs(left_out_errors(rows, self, _settings(point))[rows.credible]).mean())

        return _settings(dual_annealing(cost, _BOUNDS, maxfun=trials, no_local_search=True, seed=self._seed).x)


def _settings(point: Sequence[float]) -> Settings:
    width, penalty, degree, offset, share = map(float, point)
    return {
        "width": 10**width,
        "penalty": 10**penalty,
        "degree": round(degree),
        "offset": offset,
        "polynomial_share": share,
    }
