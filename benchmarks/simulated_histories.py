"""Scores a tracker on simulated histories, whose true SOH is known."""

import numpy as np

from soh_gateway import Z_90, Battery, Calibration, Estimate, Evidence, Floats, Health, State, Tracker
from soh_plugins.trackers.priors import YEAR_S

PACKS, PACK_WEEKS = 30, 156


def simulated(tracker: Tracker, tests: bool) -> Floats:
    """Against the true SOH of simulated packs: RMSE and coverage today, and the same for the one-year forecast.

    Two estimators answer some of the charges. Their biases are partly shared, and swing with the seasons.
    """
    today, in_a_year = [], []
    for seed in range(PACKS):
        random = np.random.default_rng(seed)
        years = np.cumsum(random.exponential(1 / 52, PACK_WEEKS))
        rate, power, phase = random.uniform(1, 7), random.uniform(0.5, 1.5), random.random()
        truth, later = (100 - rate * (years + ahead) ** power for ahead in (0, 1))
        biases = 0.67 * (random.normal() + random.normal(size=2))
        state: State = {}
        for n, time_s in enumerate(years * YEAR_S):
            off = np.array([3, 2]) * (biases + 0.45 * np.sin(2 * np.pi * (years[n] + phase)))
            soh = truth[n] + off + 1.5 * random.standard_t(5, 2) / 1.29
            offered = {"soc": Estimate(soh[0], 3.35, 3, ("soc",)), "voltage": Estimate(soh[1], 2.5, 2, ("voltage",))}
            evidence = Evidence(time_s, {name: e for name, e in offered.items() if random.random() < 0.6})
            measured = Calibration(str(n), time_s, truth[n] * (1 + random.normal(0, 0.015 / Z_90)))
            if tests and n % 26 == 5:
                evidence = Evidence(time_s, calibration=measured)
            if isinstance(health := tracker.update(evidence, Battery("simulated", 100.0), state), Health):
                today.append([truth[n], health.soh_percent, *health.interval_percent])
                if ahead := health.forecast:
                    in_a_year.append(
                        [later[n], ahead["soh_in_1_year_percent"], *ahead["soh_in_1_year_interval_percent"]]
                    )
    return np.array([_against_truth(today), _against_truth(in_a_year)])


def _against_truth(answers: list[list[float]]) -> tuple[float, float]:
    if not answers:
        return np.nan, np.nan
    truth, soh, low, high = np.transpose(answers)
    return float(np.sqrt(np.mean((soh - truth) ** 2))), float(np.mean((low <= truth) & (truth <= high)))
