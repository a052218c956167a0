"""Each model against its equations."""

import numpy as np
import pytest

from soh_plugins.papers import lstm
from soh_plugins.papers.series import LAWS, Arma, Lstm, fit_arma
from soh_plugins.trackers.verhulst import follow


def verhulst(k, a=0.02, b=0.00018, c1=100):
    return a * c1 / (b * c1 + (a - b * c1) * np.exp(a * k))


CURVES = [
    lambda k: -0.002 * k**2 - 0.1 * k + 100,
    lambda k: 5 * np.exp(-0.1 * k) - 0.2 * k + 95,
    lambda k: 5 * np.exp(-0.1 * k) - 0.003 * k**2 + 95,
    lambda k: 5 * np.exp(-0.1 * k) - 0.003 * k**2 - 0.1 * k + 95,
    lambda k: 5 * np.exp(-0.1 * k) + 95 * np.exp(-0.002 * k),
    verhulst,
]


@pytest.mark.parametrize(("law", "curve", "count"), list(zip(LAWS, CURVES, [3, 4, 4, 5, 4, 3], strict=True)))
def test_a_law_extrapolates_its_own_curve(law, curve, count):
    known, later = np.arange(40.0), np.arange(40.0, 60)
    assert law.fit(known, curve(known))(later) == pytest.approx(curve(later), abs=0.05)
    assert law.parameters == count


def test_the_filters_follow_the_verhulst_law_from_any_point():
    def slope(k):
        return 0.00018 * verhulst(k) ** 2 - 0.02 * verhulst(k)

    assert follow(verhulst(7), slope(7), 0.02, 20) == pytest.approx((verhulst(27), slope(27)))


def test_arma_predicts_by_its_equation():
    errors, ahead = Arma(np.array([0.5]), np.array([0.2])).run(np.array([1.0, 2.0]), ahead=2)
    assert errors == pytest.approx([1, 1.3])
    assert ahead == pytest.approx([1.26, 0.63])


@pytest.mark.parametrize(("ar", "ma"), [([], []), ([0.6, -0.5], []), ([], [-0.6]), ([0.6], [0.5])])
def test_arma_finds_the_order_and_the_terms(ar, ma):
    noise, series = np.random.default_rng(0).normal(size=1500), np.zeros(1500)
    for t in range(2, len(series)):
        series[t] = noise[t] + series[t - len(ar) : t][::-1] @ ar + noise[t - len(ma) : t][::-1] @ ma
    model = fit_arma(series)
    assert model.ar == pytest.approx(ar, abs=0.08)
    assert model.ma == pytest.approx(ma, abs=0.08)


def test_lstm_gradient_matches_finite_differences():
    random = np.random.default_rng(0)
    weights, series = random.normal(0, 0.5, len(lstm.first_weights())), random.normal(size=15)
    inputs = lstm.windows(series)[:-1]

    def loss(at):
        return np.mean((lstm.predict(at, inputs) - series) ** 2) / 2

    numeric = [(loss(weights + nudge) - loss(weights - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(len(weights))]
    assert lstm.gradient(weights, inputs, series) == pytest.approx(numeric, abs=1e-7)


def test_lstm_learns_the_seasons():
    changes = -0.3 + 0.5 * np.sin(np.arange(54) * np.pi / 6)
    assert Lstm().fit(changes[:48], -0.3, 90)(changes[:48])[:6] == pytest.approx(changes[48:], abs=0.15)
