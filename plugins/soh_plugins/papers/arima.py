"""ARIMA(p, 1, q) with a trend, fitted to the battery's own months.

After Oji et al., "Data-Driven Methods for Battery SOH Estimation: Survey and a Critical Analysis".
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from soh_gateway import Floats
from soh_plugins.papers.series import MONTHS_AHEAD, Predictor, SeriesForecaster

MOST_P, MOST_Q = 4, 2
# Assumed values.
MONTHS_FOR_A_TERM = 5
LARGEST_ROOT = 0.95


class Arma(NamedTuple):
    """x[t] = Σ ar[i]·x[t-1-i] + e[t] + Σ ma[j]·e[t-1-j], where all before the first x is zero."""

    ar: Floats
    ma: Floats

    def run(self, series: Floats, ahead: int = 0) -> tuple[Floats, Floats]:
        """The errors e of the series, and its next values."""
        ar, ma = self.ar.tolist(), self.ma.tolist()
        values: list[float] = []
        errors: list[float] = []
        for seen in [*series.tolist(), *[None] * ahead]:
            terms = [*zip(ar, reversed(values), strict=False), *zip(ma, reversed(errors), strict=False)]
            expected = sum(weight * past for weight, past in terms)
            values.append(expected if seen is None else seen)
            errors.append(values[-1] - expected)
        return np.array(errors[: len(series)]), np.array(values[len(series) :])

    @property
    def is_stable(self) -> bool:
        """Whether it is stationary and invertible, with a margin."""
        return all(np.all(np.abs(np.roots(np.r_[1, terms])) < LARGEST_ROOT) for terms in (-self.ar, self.ma))


def fit_arma(series: Floats) -> Arma:
    """The stable model of least BIC. Terms are regressed on the errors of a longer autoregression."""
    count, none = len(series), Arma(np.empty(0), np.empty(0))
    most = count // MONTHS_FOR_A_TERM
    if not most:
        return none

    def regress(p: int, q: int, errors: Floats) -> Arma:
        lagged = [np.r_[np.zeros(lag), x[:-lag]] for x, n in ((series, p), (errors, q)) for lag in range(1, n + 1)]
        terms = np.linalg.lstsq(np.transpose(lagged), series)[0]
        return Arma(terms[:p], terms[p:])

    def bic(model: Arma) -> float:
        variance = float(np.mean(model.run(series)[0] ** 2))
        return count * math.log(variance + 1e-12) + (len(model.ar) + len(model.ma)) * math.log(count)

    errors, _ = regress(min(most, MOST_P + MOST_Q), 0, series).run(series)
    orders = itertools.product(range(MOST_P + 1), range(MOST_Q + 1))
    models = [regress(p, q, errors) for p, q in orders if 0 < p + q <= most]
    return min([none, *(model for model in models if model.is_stable)], key=bic)


class Arima(SeriesForecaster):
    """Predicts how the monthly changes stray from their trend, with orders up to the paper's (4, 1, 2)."""

    name = "arima"

    def fit(self, changes: Floats, trend: float, soh: float) -> Predictor:
        model = fit_arma(changes - trend)
        return lambda past: trend + model.run(past - trend, MONTHS_AHEAD)[1]


PLUGINS = (Arima(),)
