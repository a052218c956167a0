"""An LSTM trained on the gateway, on the battery's own months.

After Oji et al., "Data-Driven Methods for Battery SOH Estimation: Survey and a Critical Analysis".
"""

import numpy as np

from soh_gateway import Floats
from soh_plugins.papers import lstm_network as network
from soh_plugins.papers.series import MONTHS_AHEAD, Predictor, SeriesForecaster


class Lstm(SeriesForecaster):
    """Predicts how the monthly changes stray from their trend. Until they fill a window, it gives the trend."""

    name = "lstm"

    def fit(self, changes: Floats, trend: float, soh: float) -> Predictor:
        if len(changes) < network.WINDOW:
            return lambda _: np.full(MONTHS_AHEAD, trend)
        scale = float(np.sqrt(np.mean((changes - trend) ** 2))) + 1e-6
        weights = network.train((changes - trend) / scale)

        def predict(past: Floats) -> Floats:
            series = (past - trend) / scale
            for _ in range(MONTHS_AHEAD):
                series = np.append(series, network.predict(weights, series[None, -network.WINDOW :]))
            return trend + scale * series[len(past) :]

        return predict


PLUGINS = (Lstm(),)
