"""A battery's first estimates, kept so that a model of the wrong cell type can take its own back.

One shallow charge may fit any model. Its answer would otherwise stand for as long as nothing else is learnt.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from typing import Any

from soh_gateway.api.interfaces import State
from soh_gateway.api.values import Declined, Estimate, Evidence

RETRACTS = "other_cell_type"
CHARGES = 30


def note(evidence: Evidence, state: State) -> None:
    """Keeps a step. Probation ends after `CHARGES` with an estimate, or at a test, which sets the level anyway."""
    if evidence.calibration or len(state.get("steps", ())) >= CHARGES:
        state.update(steps=[], is_over=True)
    elif evidence.estimates and not state.get("is_over"):
        estimates = {name: astuple(estimate) for name, estimate in evidence.estimates.items()}
        state.setdefault("steps", []).append([evidence.time_s, estimates])


def without_retracted(answers: Mapping[str, Estimate | Declined], state: State) -> list[Evidence] | None:
    """The history to track again, if one of these answers takes earlier ones back."""
    names = [name for name, answer in answers.items() if isinstance(answer, Declined) and answer.code == RETRACTS]
    steps = state.get("steps", [])
    if not [estimates.pop(name) for _, estimates in steps for name in names if name in estimates]:
        return None
    return [Evidence(time_s, {name: _loaded(saved) for name, saved in kept.items()}) for time_s, kept in steps]


def _loaded(saved: Sequence[Any]) -> Estimate:
    loaded = Estimate(*saved)
    return replace(loaded, evidence=tuple(loaded.evidence))
