"""The configuration file."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from soh_gateway.config import keys
from soh_gateway.config.address import Address
from soh_gateway.config.batteries import BatteryConfig, read_entries, read_id
from soh_gateway.config.depot import DepotRules, read_depot
from soh_gateway.config.network import MqttRules, WebConfig, read_broker, read_rules, read_web, secret_file
from soh_gateway.config.secret_files import read_secret
from soh_gateway.config.toml_file import read_toml
from soh_gateway.core.errors import InputError, suggest
from soh_gateway.core.fields import Table
from soh_gateway.core.planner import Schedule
from soh_gateway.core.topics import PREFIX
from soh_gateway.core.values import SessionRules

DEFAULT_PATH = Path("/etc/soh-gateway/config.toml")
DEFAULT_STATE_DIR: str = keys.GATEWAY["state_dir"].default
_REPEATED = ("battery", "bay", "vehicle")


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
    bays: tuple[BatteryConfig, ...] = ()
    depot: DepotRules = field(default_factory=DepotRules)

    @property
    def buses(self) -> tuple[BatteryConfig, ...]:
        """The batteries that have a bus of their own, and the bays."""
        return (*(entry for entry in self.batteries if not entry.is_vehicle), *self.bays)

    @property
    def is_depot(self) -> bool:
        """Whether it has charges or vehicles that are not tied to one bus."""
        return bool(self.bays or self.depot.gateways) or any(entry.is_vehicle for entry in self.batteries)

    @property
    def prefix(self) -> str:
        """The levels before the gateway's id in every topic."""
        return self.broker.prefix if self.broker else PREFIX

    def bus(self, name: str) -> BatteryConfig:
        """The bay or the battery with this id."""
        return next((entry for entry in self.bays if entry.battery.id == name), None) or self.battery(name)

    def battery(self, name: str) -> BatteryConfig:
        """The battery with this id."""
        known = {entry.battery.id: entry for entry in self.batteries}
        if name not in known:
            raise InputError(f"there is no battery {name[:70]!r}. {suggest(name, known)}")
        return known[name]


def load_config(path: Path) -> Config:
    """Reads and checks a file. Relative paths in it start from its folder."""
    values = read_toml(path, "Name a readable configuration with --config")
    if name := next((name for name in _REPEATED if isinstance(values.get(name), dict)), None):
        raise InputError(f"{path}: write [[{name}]] with double brackets, once for each {name}")
    top = Table(values, str(path), ("gateway", "mqtt", "web", "sessions", "calibration", "depot", *_REPEATED))

    def section(name: str) -> Table:
        return Table(top.optional(name, dict) or {}, f"{path}: [{name}]", keys.TABLES[f"[{name}]"])

    gateway, mqtt, sessions, calibration = map(section, ("gateway", "mqtt", "sessions", "calibration"))
    folder = path.absolute().parent
    name, depot = read_id(gateway), section("depot")
    batteries, bays = read_entries(top, depot, folder)
    rules = read_depot(depot, name, has_broker="mqtt" in values)
    if rules.owner and (not bays or any(entry.is_vehicle for entry in batteries)):
        depot.fail("a gateway with an owner needs a [[bay]], and has no vehicles: list those at the owner")
    if not (batteries or bays or rules.gateways):
        top.fail("there is no battery. Add a [[battery]] table, or for a depot a [[bay]]")
    return Config(
        gateway=name,
        state_dir=folder / (gateway.optional("state_dir", str) or DEFAULT_STATE_DIR),
        batteries=batteries,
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
        bays=bays,
        depot=rules,
    )


def with_secrets(config: Config) -> Config:
    """Reads the password. Only `run` and `doctor` do, so other commands need no access to it."""
    if not config.broker or not config.password_file:
        return config
    password = read_secret(config.password_file, "password_file in [mqtt]")
    return replace(config, broker=replace(config.broker, password=password))
