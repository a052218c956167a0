"""The three learners that Oji et al.'s survey trains on five summary values of a charge."""

import numpy as np
from numpy.typing import NDArray

from soh_gateway import Bundle, Floats, Trainer, Training
from soh_models.papers import learners
from soh_models.training.design import design
from soh_models.training.regression import with_card
from soh_models.training.settings import read_settings

OUTLIER_SHARE = 0.05
RECENT = 10  # labels


class SummaryMethod(Trainer):
    """A learner on five summary values of a charge."""

    def __init__(self, name: str, learner: learners.Learner) -> None:
        self.name = name
        self.__doc__ = f"{learner.summary}, on a charge's first and last SOC and voltage, and its mean current."
        self._learner = learner

    def train(self, training: Training) -> Bundle:
        settings = read_settings(training.settings, self._learner.settings)
        rows = design(training, "charge-summary", {})
        is_outlier = np.zeros(len(rows.soh), dtype=bool)
        for name in rows.names:
            is_outlier[rows.batteries == name] = outliers_so_far(rows.soh[rows.batteries == name])
        training.progress(f"{len(is_outlier)} charges are deep enough; {is_outlier.sum()} of their labels are outliers")
        return with_card(self._learner.train(self.name, training, rows.take(~is_outlier), settings), evidence=["soc"])


def outliers_so_far(labels: Floats) -> NDArray[np.bool_]:
    """The survey's rule, from the past alone: a label is among the 5 % farthest from the mean before each."""
    means = np.array([labels[max(0, place - RECENT) : max(place, 1)].mean() for place in range(len(labels))])
    errors = np.abs(labels / means - 1)
    is_outlier = np.zeros(len(labels), dtype=bool)
    for place in range(RECENT, len(labels)):
        is_outlier[place] = errors[place] > np.quantile(errors[1:place], 1 - OUTLIER_SHARE)
    return is_outlier


PLUGINS = (
    SummaryMethod("summary-elm", learners.TANH_ELM),
    SummaryMethod("summary-svr", learners.SVR),
    SummaryMethod("summary-rvm", learners.RVM),
)
