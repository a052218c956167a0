"""What a battery's charges give cause to doubt: their current, that estimates agree, and that it is one pack."""

import math
from collections.abc import Mapping
from itertools import combinations
from statistics import median

from soh_gateway.api.charge import Charge
from soh_gateway.api.interfaces import State
from soh_gateway.api.values import Battery, Estimate
from soh_gateway.sessions.plausibility import PROOF_LASTS_S, SPOILING, verdicts

PAIRED = 7  # charges over which the difference between two estimators is judged
APART = 0.065  # as a share of SOH. On sound cars, SOC and voltage were seen to drift apart by under 0.05
AGREED_AGAIN = 0.5  # of the limit
SETTLED, RISEN = 5, 3  # charges before a change of pack, and after it
RISE_POINTS = 10.0  # more than a pack regains by rest or warmth


def disagree(estimates: Mapping[str, Estimate], state: State) -> bool:
    """Whether, with this charge, an estimator that follows SOC and one that follows voltage have parted.

    After a test, which says who was right, it is the change in their difference that counts.
    """
    pairs = state.setdefault("pairs", {})
    for (name, one), (other_name, other) in combinations(sorted(estimates.items()), 2):
        if ("voltage" in one.evidence) == ("voltage" in other.evidence):
            continue
        pair = pairs.setdefault(f"{name} {other_name}", {"recent": [], "usual": None if state.get("tested") else 0.0})
        pair["recent"] = [*pair["recent"], math.log(one.soh_percent / other.soh_percent)][-PAIRED:]
        if len(pair["recent"]) < PAIRED:
            continue
        if pair["usual"] is None:
            pair["usual"] = median(pair["recent"])
        # Estimators that share evidence share bias, and it drops out of their difference.
        sign = -1 if set(one.evidence) & set(other.evidence) else 1
        bias = math.sqrt(abs(one.bias_sd_points**2 + sign * other.bias_sd_points**2)) / one.soh_percent
        limit = max(APART, 2 * bias) * (AGREED_AGAIN if pair.get("apart") else 1)
        pair["apart"] = abs(median(pair["recent"]) - pair["usual"]) > limit
    return any(pair.get("apart") for pair in pairs.values())


def settle(state: State) -> None:
    """Notes a capacity test. It speaks for whatever pack is there now, and estimators may jump to follow it."""
    state.update(pairs={}, levels={}, tested=True)


def has_risen(estimates: Mapping[str, Estimate], state: State) -> bool:
    """Whether every estimator with a history has risen by so much, for so long, that the pack must be another."""
    verdicts = []
    for name, estimate in estimates.items():
        levels = state.setdefault("levels", {})
        past = levels[name] = [*levels.get(name, []), estimate.soh_percent][-SETTLED - RISEN :]
        if len(past) == SETTLED + RISEN:
            scatter = math.sqrt(estimate.sd_points**2 - estimate.bias_sd_points**2)
            verdicts.append(min(past[SETTLED:]) - median(past[:SETTLED]) > max(RISE_POINTS, 3 * scatter))
    return bool(verdicts) and all(verdicts)


def accept_rise(state: State) -> None:
    """Notes that the pack is the same after all. A further rise is judged from the new level."""
    state["levels"] = {name: past[-RISEN:] for name, past in state["levels"].items()}


def spoiled_current(charge: Charge, battery: Battery, state: State) -> tuple[str | None, bool]:
    """Why this charge's current cannot be used, if so, and whether that of earlier charges may be as wrong.

    A charge that is too small to tell is taken to be like the last one that did.
    """
    found, proofs, is_from_start = verdicts(charge.samples, battery), state.setdefault("proofs", {}), False
    for check in SPOILING:
        if finding := found.get(check):
            proofs[check] = [charge.end_s, finding.message]
            is_from_start |= check not in state
        elif check in found:
            state[check] = "passed"
            proofs.pop(check, None)
    reasons = (message for time_s, message in proofs.values() if charge.end_s - time_s <= PROOF_LASTS_S)
    return next(reasons, None), is_from_start
