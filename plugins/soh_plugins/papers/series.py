"""Trackers that learn from the battery's own series of monthly changes: ARIMA, six laws of fade, and an LSTM.

After Oji et al., "Data-Driven Methods for Battery SOH Estimation: Survey and a Critical Analysis".
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from soh_gateway import Floats, State
from soh_plugins.papers import lstm
from soh_plugins.trackers import priors
from soh_plugins.trackers.forecaster import Forecaster
from soh_plugins.trackers.fusion import Fusion
from soh_plugins.trackers.mixture import Mixture
from soh_plugins.trackers.verhulst import drift_variance

MONTH = 1 / 12
SHORTEST_MONTH = 27.5 / 365.25
# Assumed values.
MONTHS_KEPT = 60
MONTHS_AHEAD = 24  # after these, the last year's mean change goes on
TREND_MONTHS = 12  # the weight of a change in the trend falls to 1/e over these
PRIOR_MONTHS = 3  # the weight of the prior scatter
SOH_DRIFT = 2 * priors.SOH_DRIFT
SLOPE_DRIFT = 1.5 * priors.SLOPE_DRIFT

Predictor: TypeAlias = Callable[[Floats], Floats]
"""From the monthly changes so far to the next `MONTHS_AHEAD`."""

MOST_P, MOST_Q = 4, 2  # the orders of ARIMA in the paper
# Assumed values for ARIMA.
MONTHS_FOR_A_TERM = 5
LARGEST_ROOT = 0.95

# The exponents of the laws of fade, in e-foldings over the known span.
_EXPONENTS = np.r_[-np.geomspace(8, 0.02, 24), np.geomspace(0.02, 3, 20)]
_CLOSER = (1.1, 1.03, 1.01, 1.003, 1.0)  # the steps of each further search, around the best of the last
LEAST_MONTHS = 12  # before laws are fitted; assumed


class SeriesForecaster(Forecaster):
    """Once a month, fits a model to the changes of SOH. Until the next, the SOH follows what it predicted.

    The interval grows by the model's errors on months that it had not yet seen.
    """

    @abstractmethod
    def fit(self, changes: Floats, trend: float, soh: float) -> Predictor:
        """A model of the monthly `changes` that led up to `soh`; there may be none. `trend` is their recent mean."""

    def start(self) -> Mixture:
        return Mixture.alike([priors.SOH], [priors.SOH_SD], np.empty((1, 0)))

    def look_ahead(self, fusion: Fusion, years: Floats) -> tuple[Floats, Floats]:
        mixture, plan = fusion.mixture, fusion.fade_model["plan"]
        since = (fusion.time_s - plan["time_s"]) / priors.YEAR_S
        change = _total(plan["changes"], since + years) - _total(plan["changes"], since)
        variance = _total(plan["variances"], years) + plan["slope_variance"] * years * (years + 2 * since)
        variance += drift_variance(0, SLOPE_DRIFT, years)
        return mixture.means[0, 0] + change, mixture.covariances[0, 0, 0] + variance

    def advance(self, fusion: Fusion, years: float) -> None:
        soh, variance = self.look_ahead(fusion, np.array([years]))
        fusion.mixture.means[:, 0], fusion.mixture.covariances[:, 0, 0] = soh, variance

    def review(self, fusion: Fusion) -> None:
        state = fusion.fade_model
        soh, plan = fusion.soh, state.get("plan")
        if plan is None:
            state.update(changes=[], errors=[])
        else:
            plan["soh"] += fusion.step
            years = (fusion.time_s - plan["time_s"]) / priors.YEAR_S
            if years < SHORTEST_MONTH:
                return
            change, months = soh - plan["soh"], years / MONTH
            error = float(change - _total(plan["changes"], years)) / months**0.5
            state["changes"] = (state["changes"] + [change / months] * round(months))[-MONTHS_KEPT:]
            state["errors"] = [*state["errors"], error][-MONTHS_AHEAD:]
        state["plan"] = {"time_s": fusion.time_s, "soh": soh, **self._plan(state, soh)}

    def _plan(self, state: State, soh: float) -> State:
        changes, errors = np.array(state["changes"]), np.array(state["errors"])
        scatter = (PRIOR_MONTHS * SOH_DRIFT**2 * MONTH + errors @ errors) / (PRIOR_MONTHS + len(errors))
        weights = np.exp(-np.arange(len(changes))[::-1] / TREND_MONTHS) / scatter
        prior_weight = (priors.SLOPE_SD * MONTH) ** -2
        precision = prior_weight + weights.sum()
        predict = self.fit(changes, float(prior_weight * priors.SLOPE * MONTH + weights @ changes) / precision, soh)
        ahead = predict(changes)
        # How much of one month's error lasts into each later month, found by giving the model such an error.
        echo = (predict(np.r_[changes, ahead[0] + scatter**0.5])[:-1] - ahead[1:]) / scatter**0.5
        lasting = np.r_[1, 1 + np.cumsum(echo)]
        return {
            "changes": ahead.tolist(),
            "variances": (scatter * lasting**2).tolist(),
            "slope_variance": float(1 / precision / MONTH**2),
        }


def _total(monthly: list[float], years: Floats | float) -> Floats:
    """The sum of monthly amounts up to each time."""
    months = np.asarray(years) / MONTH
    within = np.interp(months, np.arange(MONTHS_AHEAD + 1), np.cumsum([0, *monthly]))
    return np.asarray(within + np.maximum(months - MONTHS_AHEAD, 0) * sum(monthly[-12:]) / 12)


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


@dataclass(frozen=True)
class Law:
    """A sum of `exponentials` terms exp(b·k) and of the `powers` of k. It gives C, or 1/C if `reciprocal`.

    Given its exponents a law is linear in its other parameters, so only the exponents are searched for.
    """

    name: str
    exponentials: int
    powers: tuple[int, ...]
    reciprocal: bool = False

    @property
    def parameters(self) -> int:
        return 2 * self.exponentials + len(self.powers)

    def fit(self, ages: Floats, capacities: Floats) -> Callable[[Floats], Floats]:
        """Capacity by age, from at least as many rising `ages`, in any unit, as the law has parameters."""
        exponents = np.array(list(itertools.combinations(_EXPONENTS, self.exponentials)))

        def terms(at: Floats, rates: Floats) -> Floats:
            k = ((at - ages[0]) / (ages[-1] - ages[0]))[:, None]
            powers = np.broadcast_to(k ** np.array(self.powers), (len(rates), len(k), len(self.powers)))
            return np.concatenate([np.exp(np.minimum(k * rates[:, None, :], 100)), powers], axis=2)

        # An error in 1/C, times C², is to first order the error in C.
        weights = capacities**2 if self.reciprocal else np.ones(len(ages))
        for closer in _CLOSER:
            design = terms(ages, exponents) * weights[:, None]
            factors = np.linalg.pinv(design) @ capacities
            best = int(np.argmin(np.sum(((design @ factors[..., None])[..., 0] - capacities) ** 2, axis=1)))
            rates = exponents[best]
            exponents = rates * closer ** np.array(list(itertools.product(range(-3, 4), repeat=self.exponentials)))

        def curve(at: Floats) -> Floats:
            value: Floats = terms(at, rates[None])[0] @ factors[best]
            return 1 / np.maximum(value, 1e-9) if self.reciprocal else value

        return curve


LAWS = (  # the paper's Table 2
    Law("quadratic", 0, (2, 1, 0)),  # a·k² + b·k + c
    Law("exponential + linear", 1, (1, 0)),  # a·exp(b·k) + c·k + d
    Law("exponential + square", 1, (2, 0)),  # a·exp(b·k) + c·k² + d
    Law("exponential + quadratic", 1, (2, 1, 0)),  # a·exp(b·k) + c·k² + d·k + e
    Law("double exponential", 2, ()),  # a·exp(b·k) + c·exp(d·k)
    Law("Verhulst", 1, (0,), reciprocal=True),  # 1/C = b/a + (1/C1 - b/a)·exp(a·k)
)


class FadeLaws(SeriesForecaster):
    """Takes the median of the six laws' monthly changes. For the first year it gives the trend.

    Fitted laws run away, so a change is held between none and twice the trend.
    """

    name = "fade-laws"

    def fit(self, changes: Floats, trend: float, soh: float) -> Predictor:
        ahead = np.full(MONTHS_AHEAD, trend)
        if len(changes) >= LEAST_MONTHS:
            known = soh - changes.sum() + np.cumsum(np.r_[0, changes])
            months = np.arange(len(known) + MONTHS_AHEAD, dtype=float)
            curves = [law.fit(months[: len(known)], known)(months[len(changes) :]) for law in LAWS]
            ahead = np.clip(np.median(np.diff(curves), axis=0), min(0, 2 * trend), max(0, 2 * trend))
        return lambda _: ahead


class Lstm(SeriesForecaster):
    """Predicts how the monthly changes stray from their trend. Until they fill a window, it gives the trend."""

    name = "lstm"

    def fit(self, changes: Floats, trend: float, soh: float) -> Predictor:
        if len(changes) < lstm.WINDOW:
            return lambda _: np.full(MONTHS_AHEAD, trend)
        scale = float(np.sqrt(np.mean((changes - trend) ** 2))) + 1e-6
        weights = lstm.train((changes - trend) / scale)

        def predict_months(past: Floats) -> Floats:
            series = (past - trend) / scale
            for _ in range(MONTHS_AHEAD):
                series = np.append(series, lstm.predict(weights, series[None, -lstm.WINDOW :]))
            return trend + scale * series[len(past) :]

        return predict_months


PLUGINS = (Arima(), FadeLaws(), Lstm())
