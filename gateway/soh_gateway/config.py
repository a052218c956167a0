"""The configuration file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from soh_gateway import config_keys as keys
from soh_gateway.config_network import MqttRules, WebConfig, read_broker, read_rules, read_web, secret_file
from soh_gateway.core.address import Address
from soh_gateway.core.errors import InputError, suggest
from soh_gateway.core.fields import Table
from soh_gateway.core.planner import Schedule
from soh_gateway.core.topics import GATEWAY_LEVELS, PREFIX, check_id
from soh_gateway.core.values import CHEMISTRIES, Battery, PollRules, SessionRules
from soh_gateway.secret_files import read_secret
from soh_gateway.toml_file import read_toml

DEFAULT_PATH = Path("/etc/soh-gateway/config.toml")
DEFAULT_STATE_DIR: str = keys.GATEWAY["state_dir"].default
DEFAULT_TRACKER: str = keys.BATTERY["tracker"].default
DESCRIPTION_KEYS = tuple(keys.DESCRIPTION)


@dataclass(frozen=True)
class BatteryConfig:
    """A `[[battery]]` table. `models` of None means the shipped ones, and `poll` of None that nothing is sent.

    `protocol` is a plugin's name or a TOML file's path. A `description` takes its place: the keys that describe
    one, where they stand, and the folder that its paths start from. `table` says how to read telemetry tables.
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


@dataclass(frozen=True)
class Config:
    """The whole file. Without a `broker`, messages wait in the outbox."""

    gateway: str
    state_dir: Path
    batteries: tuple[BatteryConfig, ...]
    broker: Address | None = None
    password_file: Path | None = None
    sessions: SessionRules = field(default_factory=SessionRules)
    schedule: Schedule = field(default_factory=Schedule)
    max_database_mb: float = keys.GATEWAY["max_database_mb"].default
    web: WebConfig | None = None
    mqtt: MqttRules = field(default_factory=MqttRules)

    @property
    def prefix(self) -> str:
        """The levels before the gateway's id in every topic."""
        return self.broker.prefix if self.broker else PREFIX

    def battery(self, name: str) -> BatteryConfig:
        """The battery with this id."""
        known = {entry.battery.id: entry for entry in self.batteries}
        if name not in known:
            raise InputError(f"there is no battery {name[:70]!r}. {suggest(name, known)}")
        return known[name]


def names_a_file(protocol: str) -> bool:
    """Whether a `protocol` setting is the path of a description, and not a plugin's name."""
    return protocol.lower().endswith(".toml")


def load_config(path: Path) -> Config:
    """Reads and checks a file. Relative paths in it start from its folder."""
    values = read_toml(path, "Name a readable configuration with --config")
    if isinstance(values.get("battery"), dict):
        raise InputError(f"{path}: write [[battery]] with double brackets, once for each battery")
    top = Table(values, str(path), ("gateway", "mqtt", "web", "sessions", "calibration", "battery"))

    def section(name: str) -> Table:
        return Table(top.optional(name, dict) or {}, f"{path}: [{name}]", keys.TABLES[f"[{name}]"])

    gateway, mqtt, sessions, calibration = map(section, ("gateway", "mqtt", "sessions", "calibration"))
    folder = path.absolute().parent
    return Config(
        gateway=_id(gateway),
        state_dir=folder / (gateway.optional("state_dir", str) or DEFAULT_STATE_DIR),
        batteries=_batteries(top, folder),
        broker=read_broker(mqtt, folder) if "mqtt" in values else None,
        password_file=secret_file(mqtt, "password_file", folder),
        sessions=SessionRules(
            sessions.number("min_duration_s", SessionRules.min_duration_s, 0.1, 36_000),
            sessions.number("end_after_s", SessionRules.end_after_s, 0.5, 36_000),
        ),
        schedule=Schedule(
            calibration.number("every_months", Schedule.every_months, 0, 1200),
            calibration.number("every_km", Schedule.every_km, 0, 1e7),
            calibration.number("narrow_points", Schedule.narrow_points, 0, 100),
            calibration.number("wide_points", Schedule.wide_points, 0, 100),
        ),
        max_database_mb=gateway.number("max_database_mb", Config.max_database_mb, 1, 1e6),
        web=read_web(section("web"), folder),
        mqtt=read_rules(mqtt),
    )


def with_secrets(config: Config) -> Config:
    """Reads the password. Only `run` and `doctor` do, so other commands need no access to it."""
    if not config.broker or not config.password_file:
        return config
    password = read_secret(config.password_file, "password_file in [mqtt]")
    return replace(config, broker=replace(config.broker, password=password))


def _id(table: Table) -> str:
    name = table.required("id", str)
    try:
        return check_id(name)
    except InputError as error:
        table.fail(str(error))


def _batteries(top: Table, folder: Path) -> tuple[BatteryConfig, ...]:
    entries: dict[str, BatteryConfig] = {}
    for number, values in enumerate(top.optional("battery", list) or [], 1):
        if not isinstance(values, dict):
            top.fail("battery must be written as [[battery]] tables")
        table = Table(values, f"{top.place}: [[battery]] {number}", keys.BATTERY)
        battery = read_battery(table)
        if battery.id in entries:
            table.fail(f"the id {battery.id!r} is used twice. Give each battery its own")
        models = table.optional("models", list)
        if not all(isinstance(model, str) for model in models or []):
            table.fail('models must be a list of folders, like ["models/leaf"]')
        protocol = table.optional("protocol", str)
        description = {key: values[key] for key in DESCRIPTION_KEYS if key in values}
        if protocol and description:
            table.fail(f"{next(iter(description))} describes a protocol, and protocol names another. Remove one")
        entries[battery.id] = BatteryConfig(
            battery,
            str(folder / protocol) if protocol and names_a_file(protocol) else protocol,
            None if models is None else tuple(folder / model for model in models),
            table.optional("tracker", str) or DEFAULT_TRACKER,
            table.optional("can", dict) or {},
            (description, table.place, folder) if description else None,
            bool(table.optional("flip_current", bool)),
            _poll_rules(table),
            table.optional("table", dict) or {},
        )
    if not entries:
        top.fail("there is no battery. Add a [[battery]] table")
    return tuple(entries.values())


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


def read_battery(table: Table) -> Battery:
    """The battery that a table describes."""
    name = _id(table)
    if name in GATEWAY_LEVELS:
        table.fail(f"the id {name!r} is one of the gateway's own topics. Choose another")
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
