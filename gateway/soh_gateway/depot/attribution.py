"""Decides which vehicle a depot's charge belongs to. If that is unclear it is nobody's, in any order of arrival."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple


class ClaimBasis(IntEnum):
    """Why a charge is thought to be a vehicle's, from the weakest up."""

    NONE = 0
    BAY = 1
    SESSION = 2
    VIN = 3
    CONFIRMED = 4


class Claim(NamedTuple):
    """That a charge belongs to a `battery`, or with None to nobody."""

    battery: str | None
    basis: ClaimBasis


@dataclass(frozen=True)
class DepotCharge:
    """A charge, its best claim, and the history that it is in. Times are UTC."""

    number: int
    session: str
    source: str
    start_s: float
    end_s: float
    vin: str | None
    claim: Claim
    battery: str | None


def contradicts(vin: str | None, battery: str | None, vins: Mapping[str, str]) -> bool:
    """Whether the vehicle list says that a charge with this VIN is not that vehicle's."""
    if vin is None or battery is None:
        return False
    return vins[vin] != battery if vin in vins else battery in vins.values()


def best_claim(vin: str | None, entered: Sequence[Claim], vins: Mapping[str, str]) -> Claim:
    """The last of the operators' claims that the VIN allows, or else the VIN's."""
    by_vin = Claim(vins[vin], ClaimBasis.VIN) if vin is not None and vin in vins else Claim(None, ClaimBasis.NONE)
    for claim in reversed(entered):
        if claim.basis is ClaimBasis.CONFIRMED or not contradicts(vin, claim.battery, vins):
            return max(claim, by_vin, key=lambda one: one.basis) if claim.battery == by_vin.battery else claim
    return by_vin


def rival(charge: DepotCharge, others: Iterable[DepotCharge]) -> DepotCharge | None:
    """A charge that has the same vehicle at another bay at the same time, on a basis at least as good.

    One of the two is then another vehicle's, or each is only a part of the current.
    """
    if charge.claim.battery is None or charge.claim.basis is ClaimBasis.CONFIRMED:
        return None
    for other in others:
        shared_s = min(charge.end_s, other.end_s) - max(charge.start_s, other.start_s)
        shorter_s = min(charge.end_s - charge.start_s, other.end_s - other.start_s)
        is_rival = other.source != charge.source and other.claim.battery == charge.claim.battery
        if is_rival and shared_s > shorter_s / 2 and other.claim.basis >= charge.claim.basis:
            return other
    return None


def why_unassigned(claim: Claim, vin: str | None) -> dict[str, str]:
    """Why a charge with this best claim and VIN is in no history: a stable `code`, and a `reason` for people."""
    if claim.battery:
        return {"code": "overlap", "reason": f"{claim.battery} seems to have charged at another bay at the same time"}
    if claim.basis:
        return {"code": "nobody", "reason": "an operator assigned it to nobody"}
    if vin:
        return {"code": "vin_unknown", "reason": f"the VIN {vin} is not in the vehicle list"}
    return {"code": "no_vin", "reason": "the vehicle gave no VIN, and no assignment names it"}
