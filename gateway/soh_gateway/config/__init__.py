"""The configuration file: its keys, and reading and checking it."""

from soh_gateway.config.batteries import BatteryConfig, names_a_file, read_battery
from soh_gateway.config.loading import DEFAULT_PATH, DEFAULT_STATE_DIR, Config, load_config, with_secrets

__all__ = [
    "DEFAULT_PATH", "DEFAULT_STATE_DIR", "BatteryConfig", "Config", "load_config", "names_a_file", "read_battery",
    "with_secrets",
]  # fmt: skip
