"""Whether a BMS's SOC follows the capacity, or counts against a constant and so hides fade.

Each idea is a small filter that predicts charge over SOC: as SOH plus a bias, or as a constant.
Their likelihoods, over the moments at which something else told the SOH, give the odds.
"""

import math

from soh_gateway import Estimate, State

PRIOR_ODDS = 0.1
SUREST = 10.0  # the most that the logarithm of the odds may reach, so that it can turn
# A blind BMS mostly counts against the rating, but may have been set to anything.
CONSTANTS = ((0.8, 100.0, 3.0), (0.2, 90.0, 15.0))  # share, mean, standard deviation
NO_LEVEL_SD = 10.0  # other evidence that is as vague as this shows changes only
WITNESS_SD = 1.0  # points by which the other evidence scatters
SLOPE_DOUBT = 0.4  # of its changes
WANDER = 0.15  # points by which the bias, or the constant, may move from one comparison to the next
TAILS = 4
NEAR_POINTS, CLEAR_POINTS, MEMORY = 3.0, 5.0, 20


def weigh(reading: Estimate, soh: float, soh_sd: float, state: State) -> None:
    """Takes an estimate from SOC, and what other evidence says of SOH at that time."""
    value, noise = reading.soh_percent, max(reading.sd_points**2 - reading.bias_sd_points**2, 0.25)
    if not state:
        follows = _density(value - soh, noise + reading.bias_sd_points**2 + soh_sd**2)
        counts = sum(share * _density(value - mean, noise + sd**2) for share, mean, sd in CONSTANTS)
        counts = counts if soh_sd < NO_LEVEL_SD else follows
        state.update(odds=math.log(PRIOR_ODDS), bias=[value - soh, noise + WITNESS_SD**2], constant=[value, noise])
    else:
        moved = SLOPE_DOUBT * (soh - state["soh"])
        follows = _predict(state["bias"], value - soh, noise + WITNESS_SD**2, WANDER**2 + moved**2)
        # Both get the same scatter, or a pack that does not fade would favour the idea that needs no witness.
        counts = _predict(state["constant"], value, noise + WITNESS_SD**2, WANDER**2)
    state.update(soh=soh, odds=max(-SUREST, min(state["odds"] + math.log(counts / follows), SUREST)))


def at_rating(reading: Estimate | None, state: State) -> float:
    """From 0 to 1, how near the recent estimates from SOC are to the rating, where a blind BMS keeps them."""
    if reading:
        state["count"] = min(state.get("count", 0) + 1, MEMORY)
        state["level"] = state.get("level", 0) + (reading.soh_percent - state.get("level", 0)) / state["count"]
    apart = abs(float(state.get("level", 0)) - 100)
    return max(0.0, min((CLEAR_POINTS - apart) / (CLEAR_POINTS - NEAR_POINTS), 1.0))


def chance(state: State) -> float:
    """The probability that the BMS is blind."""
    return 1 / (1 + math.exp(-state["odds"])) if state else 0.0


def _predict(belief: list[float], value: float, noise: float, wander: float) -> float:
    """The density of a value under a mean and a variance, which then learn from it."""
    miss, variance = value - belief[0], belief[1] + wander
    gain = variance / (variance + noise)
    belief[:] = belief[0] + gain * miss, (1 - gain) * variance
    return _density(miss, variance + noise)


def _density(miss: float, variance: float) -> float:
    """Student's t, but for a constant factor."""
    return float((1 + miss**2 / variance / TAILS) ** (-(TAILS + 1) / 2) / math.sqrt(variance))
