"""The configuration's batteries, bays and vehicles."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from soh_gateway.config import keys
from soh_gateway.config.depot import listed_vehicles, read_vin
from soh_gateway.core.errors import InputError
from soh_gateway.core.fields import Table
from soh_gateway.core.topics import GATEWAY_LEVELS, check_id
from soh_gateway.core.values import BAY_AH, CHEMISTRIES, Battery, PollRules

DEFAULT_TRACKER: str = keys.BATTERY["tracker"].default
DESCRIPTION_KEYS = tuple(keys.DESCRIPTION)


@dataclass(frozen=True)
class BatteryConfig:
    """A `[[battery]]` table. `models` of None means the shipped ones, and `poll` of None that nothing is sent.

    `protocol` is a plugin's name or a TOML file's path. A `description` takes its place: the keys that describe
    one, where they stand, and the folder that its paths start from. `table` says how to read telemetry tables.
    A depot's vehicle has no bus, and a bay is a bus whose `battery` has only an id and a stand-in rating.
    """

    battery: Battery
    protocol: str | None = None
    models: tuple[Path, ...] | None = None
    tracker: str = DEFAULT_TRACKER
    can: Mapping[str, Any] = field(default_factory=dict)
    description: tuple[Mapping[str, Any], str, Path] | None = None
    flip_current: bool = False
    poll: PollRules | None = None
    table: Mapping[str, Any] = field(default_factory=dict)
    is_vehicle: bool = False
    vin: str | None = None


def names_a_file(protocol: str) -> bool:
    """Whether a `protocol` setting is the path of a description, and not a plugin's name."""
    return protocol.lower().endswith(".toml")


def read_id(table: Table) -> str:
    """The `id`, if it can be part of a topic."""
    name = table.required("id", str)
    try:
        return check_id(name)
    except InputError as error:
        table.fail(str(error))


def read_entries(top: Table, depot: Table, folder: Path) -> tuple[tuple[BatteryConfig, ...], tuple[BatteryConfig, ...]]:
    """The batteries with the vehicles among them, and the bays. Their ids are all levels of the same topics."""
    taken: set[str] = set()

    def unique(table: Table, entry: BatteryConfig) -> BatteryConfig:
        for kind, name in (("id", entry.battery.id), ("VIN", entry.vin)):
            if name and f"{kind} {name}" in taken:
                table.fail(f"the {kind} {name!r} is used twice. Give each its own")
            taken.add(f"{kind} {name}")
        return entry

    packs = [unique(table, _entry(table, read_battery(table), folder)) for table in _tables(top, "battery")]
    bays = [unique(table, _entry(table, Battery(_level(table), BAY_AH), folder)) for table in _tables(top, "bay")]
    for table in (*_tables(top, "vehicle"), *listed_vehicles(depot, folder)):
        entry = _entry(table, read_battery(table), folder)
        models = _models(depot, folder) if entry.models is None else entry.models
        packs.append(unique(table, replace(entry, models=models, is_vehicle=True, vin=read_vin(table))))
    return tuple(packs), tuple(bays)


def _tables(top: Table, name: str) -> Iterator[Table]:
    for number, values in enumerate(top.optional(name, list) or [], 1):
        if not isinstance(values, dict):
            top.fail(f"{name} must be written as [[{name}]] tables")
        yield Table(values, f"{top.place}: [[{name}]] {number}", keys.TABLES[f"[[{name}]]"])


def _entry(table: Table, battery: Battery, folder: Path) -> BatteryConfig:
    protocol = table.optional("protocol", str)
    description = {key: table.raw(key) for key in DESCRIPTION_KEYS if table.has(key)}
    if protocol and description:
        table.fail(f"{next(iter(description))} describes a protocol, and protocol names another. Remove one")
    return BatteryConfig(
        battery,
        str(folder / protocol) if protocol and names_a_file(protocol) else protocol,
        _models(table, folder),
        table.optional("tracker", str) or DEFAULT_TRACKER,
        table.optional("can", dict) or {},
        (description, table.place, folder) if description else None,
        bool(table.optional("flip_current", bool)),
        _poll_rules(table),
        table.optional("table", dict) or {},
    )


def _models(table: Table, folder: Path) -> tuple[Path, ...] | None:
    models = table.optional("models", list)
    if not all(isinstance(model, str) for model in models or []):
        table.fail('models must be a list of folders, like ["models/leaf"]')
    return None if models is None else tuple(folder / model for model in models)


def _poll_rules(battery: Table) -> PollRules | None:
    if (values := battery.optional("poll", dict)) is None:
        return None
    table = Table(values, f"{battery.place}: [battery.poll]", keys.POLL)
    silent_minutes = table.number("silent_minutes", PollRules.silent_minutes, 0, 10_000)
    if 0 < silent_minutes < 5:
        table.fail("silent_minutes must be 0, or 5 and more: a vehicle that is asked more often never sleeps")
    return PollRules(
        table.number("every_s", PollRules.every_s, 0.5, 60),
        table.number("idle_after_s", PollRules.idle_after_s, 2, 900),
        silent_minutes,
    )


def _level(table: Table) -> str:
    name = read_id(table)
    if name in GATEWAY_LEVELS:
        table.fail(f"the id {name!r} is one of the gateway's own topics. Choose another")
    return name


def read_battery(table: Table) -> Battery:
    """The battery that a table describes."""
    name = _level(table)
    nominal_ah = table.number("nominal_ah", table.required("nominal_ah", float), 0.001, 1e6)
    cells = table.optional("cells_in_series", int)
    if cells is not None and not 1 <= cells <= 1000:
        table.fail(f"cells_in_series is {cells}, but must lie between 1 and 1000")
    chemistry = (table.optional("chemistry", str) or "").lower() or None
    if chemistry and chemistry not in CHEMISTRIES:
        table.fail(f"unknown chemistry {chemistry!r}. Use one of {', '.join(CHEMISTRIES)}, or leave it out")
    baseline_ah = table.number("baseline_ah", 0, nominal_ah / 4, nominal_ah * 1.5) or None
    end_of_life = table.number("end_of_life_percent", Battery.end_of_life_percent, 10, 100)
    return Battery(name, nominal_ah, cells, chemistry, baseline_ah, end_of_life)
