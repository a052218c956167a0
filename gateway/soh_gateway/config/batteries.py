"""The configuration's batteries, bays and vehicles."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

from soh_gateway.api.errors import InputError
from soh_gateway.api.fields import Key, Table, documented
from soh_gateway.api.plugin_settings import PluginSettings
from soh_gateway.api.values import Battery, PollRules
from soh_gateway.config.depot import Id
from soh_gateway.messages.topics import GATEWAY_LEVELS, is_id

_Values = Mapping[str, Any]


def _vin(text: str) -> str | None:
    """In capitals, and without the spaces and hyphens that people put in."""
    if (vin := re.sub(r"[\s-]", "", text).upper()) and not re.fullmatch(r"[A-Z0-9]{17}", vin):
        raise InputError(f"vin is {vin[:40]!r}, but must be 17 letters and digits")
    return vin or None


@dataclass(frozen=True)
class Description:
    """The keys that describe a protocol, in a `[[battery]]` table or in a file of their own."""

    dbc: Annotated[str | None, "a DBC file, in place of `protocol`; see [Protocols](protocols.md)"] = None
    signals: Annotated[_Values | None, "with `dbc`: a table of the signal for each column"] = None
    checksums: Annotated[tuple[Any, ...], "with `dbc`: the frames' checksums"] = ()
    identity: Annotated[_Values | None, "with `dbc`: where the VIN, serial number, maker or chemistry stands"] = None
    soc_scale: Annotated[str, "with `dbc`: `true`, `displayed`, `counted` or `unknown`"] = "unknown"
    stationary: Annotated[bool, "with `dbc`: `true` for a [bank of modules](home-battery.md#a-bank-of-modules)"] = False


@dataclass(frozen=True)
class BatteryConfig:
    """A `[[battery]]` table. `models` of None means the shipped ones, and `poll` of None that nothing is sent.

    A `description` takes the place of a `protocol`: its keys, where they stand, and the folder that its paths start
    from. A depot's vehicle has no bus, and a bay is a bus whose `battery` has only an id: its rating is NaN.
    """

    battery: Battery
    protocol: Annotated[str | None, "a [protocol](protocols.md), or a TOML file of one; `run` needs it or `dbc`"] = None
    models: Annotated[tuple[Path, ...] | None, "[bundles](models.md) in place of the shipped ones, or `[]`"] = None
    tracker: Annotated[str, lambda name: name or BatteryConfig.tracker, "[choices](methods.md#trackers)"] = "kalman"
    can: Annotated[_Values, "a table of [the bus](#the-bus), which `run` needs"] = field(default_factory=dict)
    description: tuple[_Values, str, Path] | None = None
    flip_current: Annotated[bool, "for a source that counts discharge as positive"] = False
    poll: Annotated[PollRules | None, "a table that turns [polling](protocols.md#polling) on"] = None
    table: Annotated[_Values, "[table options](inputs.md#table-options) for `replay`"] = field(default_factory=dict)
    is_vehicle: bool = False
    vin: Annotated[str | None, _vin, "a charge in which the vehicle gives this VIN is its own"] = None
    settings: PluginSettings = field(default_factory=PluginSettings)


_SETTINGS = Key("settings", Annotated[Mapping[str, _Values], "the [settings of plugins](plugins.md#settings)"], {})
DESCRIPTION_KEYS, _ALL = documented(Description), documented(Battery, BatteryConfig, _SETTINGS, Description)
BATTERY_KEYS = {name: key for name, key in _ALL.items() if name != "vin"}
VEHICLE_KEYS = documented(Battery, _ALL["vin"], _ALL["models"], _ALL["tracker"], _SETTINGS)
_BAY_PROTOCOL = Key("protocol", Annotated[str, "`gbt27930` or `chademo`; see [Depots](depot.md)"], None)
BAY_KEYS = documented(_ALL["id"], _BAY_PROTOCOL, _ALL["can"], _SETTINGS)


def names_a_file(protocol: str) -> bool:
    """Whether a `protocol` setting is the path of a description, and not a plugin's name."""
    return protocol.lower().endswith(".toml")


def read_battery(table: Table, **given: Any) -> Battery:
    """The battery that a table describes."""
    battery = table.read(Battery, **given)
    if table.checked("id", battery.id, Id) in GATEWAY_LEVELS:
        table.fail(f"the id {battery.id!r} is one of the gateway's own topics. Choose another")
    table.number("baseline_ah", 0, battery.nominal_ah / 4, battery.nominal_ah * 1.5)
    if battery.pack_type and not is_id(battery.pack_type):
        table.fail(f"pack_type is {battery.pack_type[:70]!r}. Use up to 64 letters, digits, '-', '_' and '.'")
    return replace(battery, pack_type=battery.pack_type or None)


def read_entry(table: Table, kind: str) -> BatteryConfig:
    """A "battery", a "bay" or a "vehicle"."""
    battery = read_battery(table, nominal_ah=math.nan) if kind == "bay" else read_battery(table)
    settings = PluginSettings(table.value(_SETTINGS), table.place, table.folder)
    entry = table.read(BatteryConfig, battery=battery, is_vehicle=kind == "vehicle", settings=settings)
    if description := {key: table.value(Key(key, Any)) for key in DESCRIPTION_KEYS if table.has(key)}:
        if entry.protocol:
            table.fail(f"{next(iter(description))} describes a protocol, and protocol names another. Remove one")
        return replace(entry, description=(description, table.place, table.folder))
    if entry.protocol and names_a_file(entry.protocol):
        return replace(entry, protocol=str(table.folder / entry.protocol))
    return entry
