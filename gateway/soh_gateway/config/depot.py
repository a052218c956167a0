"""The configuration's `[depot]`, and the tables that describe a depot's vehicles."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from soh_gateway.config import keys
from soh_gateway.core.fields import Table
from soh_gateway.core.topics import is_id
from soh_gateway.vehicle_list import read_vehicles

LONGEST_FORWARDER = 48  # its id stands before a session's


@dataclass(frozen=True)
class DepotRules:
    """The gateway to which this one forwards its bays' charges, or the `gateways` that forward to this one."""

    owner: str | None = None
    gateways: tuple[str, ...] = ()


def read_depot(depot: Table, gateway: str, *, has_broker: bool) -> DepotRules:
    """The part of `[depot]` that is about forwarding."""
    owner, gateways = depot.optional("owner", str), depot.optional("gateways", list) or []
    for name in (*gateways, *([] if owner is None else [owner])):
        if not isinstance(name, str) or not is_id(name):
            depot.fail(f"{repr(name)[:70]} is not a gateway's id")
        if name == gateway:
            depot.fail(f"{name!r} is this gateway. Name only others")
    if owner and gateways:
        depot.fail("a gateway has an owner, or is the owner of gateways. Remove one of the two")
    if (owner or gateways) and not has_broker:
        depot.fail("charges are forwarded over MQTT. Add [mqtt]")
    if long := next((name for name in ([gateway] if owner else gateways) if len(name) > LONGEST_FORWARDER), None):
        depot.fail(f"{long!r} is too long for a gateway that forwards. Use up to {LONGEST_FORWARDER} characters")
    return DepotRules(owner, tuple(dict.fromkeys(gateways)))


def listed_vehicles(depot: Table, folder: Path) -> Iterator[Table]:
    """The rows of the file that `vehicles` names."""
    if (name := depot.optional("vehicles", str)) is not None:
        for place, values in read_vehicles(folder / name):
            yield Table(values, place, keys.VEHICLE)


def read_vin(vehicle: Table) -> str | None:
    """In capitals, and without the spaces and hyphens that people put in."""
    if not (vin := re.sub(r"[\s-]", "", vehicle.optional("vin", str) or "").upper()):
        return None
    if not re.fullmatch(r"[A-Z0-9]{17}", vin):
        vehicle.fail(f"vin is {vin[:40]!r}, but must be 17 letters and digits")
    return vin
