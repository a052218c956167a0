"""A dataset as a matrix of feature vectors, and its folds."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from soh_gateway import Declined, Floats, InputError, Training

FEWEST_CHARGES = 10
MOST_FOLDS = 5


@dataclass(frozen=True)
class Design:
    """One row for each charge that the feature plugin accepts."""

    feature: str
    parameters: Mapping[str, Any]
    vectors: Floats
    soh: Floats
    batteries: NDArray[np.str_]
    c_rate: Floats
    temperature_c: Floats

    @property
    def validation(self) -> str:
        """How `folds` splits, in words."""
        if len(set(self.batteries)) > 1:
            return "batteries left out of training"
        return "blocks of time left out of the only battery, which says little about other batteries"

    def folds(self) -> Iterator[NDArray[np.bool_]]:
        """Masks of the rows to leave out: whole batteries or, of a single one, blocks of its life."""
        names, groups = np.unique(self.batteries, return_inverse=True)
        if len(names) == 1:
            groups = np.arange(len(self.soh)) * 2 * MOST_FOLDS // len(self.soh)
        return (groups % MOST_FOLDS == fold for fold in np.unique(groups % MOST_FOLDS))

    def left_out_errors(self, fit: Callable[[Floats, Floats], Callable[[Floats], Floats]]) -> Floats:
        """Each row's error under a model that was fitted without its fold."""
        errors = np.empty(len(self.soh))
        for out in self.folds():
            errors[out] = fit(self.vectors[~out], self.soh[~out])(self.vectors[out]) - self.soh[out]
        return errors


def design(training: Training, feature: str, parameters: Mapping[str, Any]) -> Design:
    """Calls the same feature plugin as the daemon. It must give `vector`, `c_rate` and `temperature_c`."""
    plugin, dataset = training.plugins.get("feature", feature), training.dataset
    usable, reasons = [], Counter[str]()
    for example in dataset.examples:
        if example.charge is None:
            reasons["no charge was found; charging current must be positive"] += 1
        elif isinstance(features := plugin.extract(example.charge, dataset.battery_type, parameters), Declined):
            reasons[features.code] += 1
        else:
            usable.append((example, features))
    if len(usable) < FEWEST_CHARGES:
        causes = "".join(f"; {count} were left out: {reason}" for reason, count in reasons.most_common())
        raise InputError(f"{dataset.name}: {len(usable)} charges are usable, and {FEWEST_CHARGES} are needed{causes}")
    return Design(
        feature,
        parameters,
        np.array([features["vector"] for _, features in usable]),
        np.array([example.soh_percent for example, _ in usable]),
        np.array([example.battery for example, _ in usable]),
        np.array([features["c_rate"][0] for _, features in usable]),
        np.array([features["temperature_c"][0] for _, features in usable]),
    )
