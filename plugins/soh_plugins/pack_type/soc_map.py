"""How a type's BMS turns charge into SOC: how it bends the scale, what 100 % holds, and whether it follows fade."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from soh_gateway import Floats, State
from soh_plugins.pack_type.profile import BANDS, Profile, rounded

# All of these are assumed, and are shares of the capacity.
SCALE_SD = 0.05  # by which the SOC's 100 % misses the capacity. About 0.04 on the ten cars of Deng et al. (2024)
GAIN_SD = 0.012  # of a pack's current sensor
# How far the packs of a type may differ in what their SOC holds, beside the sensor, and the odds of each before tests.
SPREADS, SPREAD_ODDS = np.array([0.004, 0.01, 0.02, 0.04]), np.array([0.35, 0.45, 0.15, 0.05])
AGEING_SD = 0.04  # of the difference in capacity from the tested packs: an older pack's SOC may be bent otherwise
COLD_SD = 0.002  # for each kelvin by which a pack's charges were colder or warmer than those of the tested ones
FLEET_SPREADS, FLEET_MEAN, FLEET_SD = np.array([0.012, 0.025, 0.05, 0.1]), -0.08, 0.1  # of capacities, if it follows
BLIND, BLIND_SPREADS, TO_RATING = 0.2, np.array([0.003, 0.008]), 0.8  # a BMS that counts against a constant
SUREST = 0.995
STRAY = 0.02  # the chance that one value has nothing to do with the others
NEAR_FULL, NEAR_FULL_WEIGHT = 0.8, 0.25  # above this SOC, a BMS steers towards what the voltage says
MOST_CROSSED = 4.0  # a band that a pack has crossed more often tells no more of it

_MEANS = np.arange(-0.8, 0.4, 0.002)


class Tested(NamedTuple):
    """A pack with its measured capacity, and the standard deviation of that against the pack's own count."""

    profile: Profile
    capacity: float
    sd: float


@dataclass(frozen=True, eq=False)
class SocMap:
    """`bend` is the share of each band of SOC, 1 on average. With it, charges give a pack's `log_count`.

    If the SOC follows the capacity, the log capacity is that plus `scale`. `scale_sd` is the type's doubt of this, and
    `spread` that of one pack. A blind BMS gives `constant` whatever the capacity.
    """

    bend: Floats
    scale: float = 0.0
    scale_sd: float = SCALE_SD
    spread: float = 0.0
    chance_of_blind: float = BLIND
    constant: float = 0.0
    tested_count: float = 0.0
    tested_cold_k: float = 0.0

    @classmethod
    def learn(cls, profiles: Sequence[Profile], tests: Sequence[Tested]) -> Self:
        """From all the packs that have an SOC, and the tested ones among them."""
        found = cls(np.ones(BANDS))
        if not (profiles := [one for one in profiles if one.has_soc]):
            return found
        weights = np.array([_weights(one) for one in profiles])
        for _ in range(4):
            shares = np.array([one.per_soc / math.exp(found.log_count(one)) for one in profiles])
            # A pack that is far from the rest in a band counts for less there.
            robust = weights / (1 + (np.log(shares / np.median(shares, axis=0)) / 0.15) ** 2)
            bend = (np.sum(robust * shares, axis=0) + 0.01) / (robust.sum(axis=0) + 0.01)
            found = cls(bend / bend.mean())
        return found._scaled(profiles, [test for test in tests if test.profile.has_soc])

    def _scaled(self, profiles: Sequence[Profile], tests: Sequence[Tested]) -> Self:
        """Weighs "follows" against "blind": by whether the packs' counts differ, and whether the tests go with them."""
        counts, sds = np.array([(self.log_count(one), one.soc_sd) for one in profiles]).T
        rows = [
            (self.log_count(one), one.cold_k, math.log(size), math.hypot(sd, one.soc_sd)) for one, size, sd in tests
        ]
        tested_counts, cold_k, measured, test_sds = np.reshape(rows, (-1, 4)).T
        fleet, rating = _normal(FLEET_MEAN, FLEET_SD), _normal(0, 0.01)
        scale = _pooled(measured - tested_counts, test_sds, _normal(0, SCALE_SD), SPREADS, SPREAD_ODDS)
        constant = _pooled(counts, sds / 2, TO_RATING * rating + (1 - TO_RATING) * fleet, BLIND_SPREADS)
        follows = scale.evidence + _pooled(counts, sds, fleet, FLEET_SPREADS).evidence
        blind = constant.evidence + _pooled(measured, test_sds, fleet, FLEET_SPREADS).evidence
        odds = BLIND / (1 - BLIND) * math.exp(np.clip(blind - follows, -30, 30))
        chance = float(np.clip(odds / (1 + odds), 1 - SUREST, SUREST))
        mean, sd = (scale.mean, scale.sd) if chance < SUREST else (0.0, SCALE_SD)
        usual = (float(tested_counts.mean()), float(cold_k.mean())) if tests else (0.0, 0.0)
        return type(self)(self.bend, mean, sd, scale.spread, chance, constant.mean, *usual)

    @classmethod
    def load(cls, saved: State) -> Self:
        """The inverse of `saved`."""
        numbers = {name: float(value) for name, value in saved.items() if name != "bend"}
        return cls(np.array(saved["bend"], float).reshape(BANDS), **numbers)

    def saved(self) -> State:
        """The map as JSON."""
        return {name: rounded(value) for name, value in vars(self).items()}

    def log_count(self, profile: Profile) -> float:
        """The logarithm of the charge for 100 % of SOC, whichever bands the pack has crossed."""
        weights = _weights(profile) * np.where(np.arange(BANDS) < NEAR_FULL * BANDS, 1, NEAR_FULL_WEIGHT)
        return math.log(weights @ profile.per_soc / (weights @ self.bend))

    def misfit(self, profile: Profile) -> float:
        """The most by which the pack's SOC departs from the type's along its charges, as a share of the capacity."""
        apart = (profile.per_soc / math.exp(self.log_count(profile)) - self.bend) * _weights(profile)
        return float(np.ptp(np.r_[0, np.cumsum(apart)]) / BANDS)

    def sd(self, profile: Profile) -> float:
        """That of the log capacity by the pack's own sensor, if the SOC follows."""
        older, colder = self.log_count(profile) - self.tested_count, profile.cold_k - self.tested_cold_k
        own = profile.soc_sd, self.misfit(profile) / 2, AGEING_SD * older, COLD_SD * colder
        return math.hypot(self.scale_sd, self.spread, *own)


class _Pooled(NamedTuple):
    evidence: float
    mean: float
    sd: float
    spread: float


def _pooled(values: Floats, sds: Floats, prior: Floats, spreads: Floats, odds: Floats | None = None) -> _Pooled:
    """The common mean of some values, how far they spread beside their own errors, and their log likelihood."""
    total = np.hypot(sds[:, None, None], spreads[:, None])
    densities = np.exp(-(((values[:, None, None] - _MEANS) / total) ** 2) / 2) / (total * math.sqrt(2 * math.pi))
    logs = np.log((1 - STRAY) * densities + STRAY).sum(axis=0)
    odds = np.full(len(spreads), 1 / len(spreads)) if odds is None else odds
    weights = np.exp(logs - logs.max()) * prior * odds[:, None]
    by_spread, by_mean = weights.sum(axis=1) / weights.sum(), weights.sum(axis=0) / weights.sum()
    mean = float(np.quantile(_MEANS, np.linspace(0.1, 0.9, 41), weights=by_mean, method="inverted_cdf").mean())
    sd = math.sqrt(by_mean @ (_MEANS - mean) ** 2)
    return _Pooled(logs.max() + math.log(weights.sum()), mean, sd, math.sqrt(by_spread @ spreads**2))


def _normal(mean: float, sd: float) -> Floats:
    weights = np.exp(-(((_MEANS - mean) / sd) ** 2) / 2)
    return np.asarray(weights / weights.sum())


def _weights(profile: Profile) -> Floats:
    return np.asarray(np.minimum(profile.crossed / MOST_CROSSED, 1))
