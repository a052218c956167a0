"""The `[mqtt]` and `[web]` tables of the configuration."""

import contextlib
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import urlsplit

from soh_gateway.config.address import Address
from soh_gateway.config.keys import MQTT
from soh_gateway.config.secret_files import find_secret
from soh_gateway.core.errors import InputError
from soh_gateway.core.fields import Table
from soh_gateway.core.topics import PREFIX, check_prefix


@dataclass(frozen=True)
class MqttRules:
    """What a gateway does at its broker. `discovery_prefix` is None unless Home Assistant is to be told."""

    commands: bool = MQTT["commands"].default
    commands_per_minute: float = MQTT["commands_per_minute"].default
    discovery_prefix: str | None = None


@dataclass(frozen=True)
class WebConfig:
    """The `[web]` table. An IPv6 `host` has no brackets."""

    host: str
    port: int
    token_file: Path | None = None
    hosts: tuple[str, ...] = ()


def read_broker(mqtt: Table, folder: Path) -> Address:
    """The broker, without a password from a file."""
    url = mqtt.required("url", str)
    try:
        address = Address.parse(url)
    except InputError as error:
        mqtt.fail(f"url: {error}")
    username = mqtt.optional("username", str) or address.username
    files = {key: secret_file(mqtt, key, folder) for key in ("ca_file", "cert_file", "key_file")}
    for key, path in files.items():
        if path and not address.is_encrypted:
            mqtt.fail(f"{key} is set, but the url is not encrypted. Use mqtts:// or wss://")
    if files["key_file"] and not files["cert_file"]:
        mqtt.fail("key_file needs a cert_file")
    if mqtt.optional("password_file", str) and not username:
        mqtt.fail("password_file needs a username")
    ca_file, cert_file, key_file = (str(path) if path else None for path in files.values())
    return replace(
        address,
        username=username,
        ca_file=ca_file,
        cert_file=cert_file,
        key_file=key_file,
        prefix=_prefix(mqtt, "prefix", PREFIX),
        keepalive_s=round(mqtt.number("keepalive_s", Address.keepalive_s, 5, 65_535)),
    )


def read_rules(mqtt: Table) -> MqttRules:
    """The rest of `[mqtt]`."""
    discovery_prefix = _prefix(mqtt, "home_assistant_prefix", MQTT["home_assistant_prefix"].default)
    if discovery_prefix.split("/")[0] == PREFIX:
        mqtt.fail(f"home_assistant_prefix cannot begin with {PREFIX!r}, which is for the gateways' own topics")
    return MqttRules(
        mqtt.optional("commands", bool) is not False,
        mqtt.number("commands_per_minute", MqttRules.commands_per_minute, 1, 60_000),
        discovery_prefix if mqtt.optional("home_assistant", bool) else None,
    )


def read_web(web: Table, folder: Path) -> WebConfig | None:
    """None if there is to be no page."""
    if (listen := web.optional("listen", str)) is None:
        return None
    host = port = None
    with contextlib.suppress(ValueError):
        if (parts := urlsplit(f"//{listen}")).netloc == listen and "@" not in listen:
            host, port = parts.hostname, parts.port
    if not host or not port:
        web.fail(f'listen is {listen[:70]!r}, but must be an address and a port, like "127.0.0.1:8080"')
    hosts = web.optional("hosts", list) or []
    if not all(isinstance(name, str) for name in hosts):
        web.fail('hosts must be a list of names, like ["van-12.example.org"]')
    return WebConfig(host, port, secret_file(web, "token_file", folder), tuple(hosts))


def secret_file(table: Table, key: str, folder: Path) -> Path | None:
    """The file or the systemd credential that a key names."""
    name = table.optional(key, str)
    if name and "\0" in name:
        table.fail(f"{key} is not the name of a file")
    return find_secret(name, folder) if name else None


def _prefix(mqtt: Table, key: str, default: str) -> str:
    prefix = mqtt.optional(key, str)
    try:
        return default if prefix is None else check_prefix(prefix)
    except InputError as error:
        mqtt.fail(f"{key}: {error}")
