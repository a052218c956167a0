"""Every key of the configuration file. The loader accepts these alone, and the manual's table is made from them."""

from typing import Any, NamedTuple

from soh_gateway.config.address import Address
from soh_gateway.core.planner import Schedule
from soh_gateway.core.topics import PREFIX
from soh_gateway.core.values import Battery, PollRules, SessionRules


class Key(NamedTuple):
    """`meaning` is Markdown. A `default` of None means that the key has no value unless it is given."""

    meaning: str
    default: Any = None
    required: bool = False


_SECRET = "a file, or a [systemd credential](security.md#secrets)"

GATEWAY = {
    "id": Key("part of every topic; up to 64 letters, digits, `-`, `_` and `.`", required=True),
    "state_dir": Key("for another place, add `ReadWritePaths=` to the unit", "/var/lib/soh-gateway"),
    "max_database_mb": Key("beyond this size, the oldest samples are thinned", 256),
}
MQTT = {
    "url": Key("`mqtt://`, `mqtts://`, `ws://` or `wss://`. Without `[mqtt]`, messages wait", required=True),
    "username": Key("the gateway's name at the broker"),
    "password_file": Key(f"the password: {_SECRET}"),
    "ca_file": Key("the certificate of a private authority, in place of the system's. The broker is always verified"),
    "cert_file": Key("the gateway's [client certificate](security.md#tls)"),
    "key_file": Key(f"its key, unless `cert_file` holds that too: {_SECRET}"),
    "prefix": Key("the levels before the gateway's id in every topic", PREFIX),
    "keepalive_s": Key("the time between idle pings; see [Traffic](mqtt.md#traffic)", Address.keepalive_s),
    "commands": Key("`false` refuses every [command](mqtt.md#commands) that comes over MQTT", True),
    "commands_per_minute": Key("further commands wait their turn", 120),
    "home_assistant": Key("`true` announces the batteries to [Home Assistant](home-assistant.md)", False),
    "home_assistant_prefix": Key("Home Assistant's discovery prefix", "homeassistant"),
}
WEB = {
    "listen": Key('the address and port of the page, such as `"127.0.0.1:8080"`. Without it there is no page'),
    "token_file": Key(f"the token that changes need: {_SECRET}. Without it the page is read-only"),
    "hosts": Key("a list of further DNS names under which the page may be asked for"),
}
SESSIONS = {
    "min_duration_s": Key("anything shorter is not a charge", SessionRules.min_duration_s),
    "end_after_s": Key("this long without charging ends one", SessionRules.end_after_s),
}
CALIBRATION = {
    "every_months": Key("when a test is due; 0 turns it off", Schedule.every_months),
    "every_km": Key("likewise, by distance", Schedule.every_km),
    "narrow_points": Key("an interval this narrow [puts a test off](health.md#requests)", Schedule.narrow_points),
    "wide_points": Key("a wider interval asks for a test; 0 turns it off", Schedule.wide_points),
}
DESCRIPTION = {
    "dbc": Key("a DBC file, in place of `protocol`; see [Protocols](protocols.md)"),
    "signals": Key("with `dbc`: a table of the signal for each column"),
    "checksums": Key("with `dbc`: the frames' checksums"),
    "identity": Key("with `dbc`: where the VIN, serial number, maker or chemistry stands"),
    "soc_scale": Key("with `dbc`: `true`, `displayed`, `counted` or `unknown`", "unknown"),
    "stationary": Key("with `dbc`: `true` for a [bank of modules](health.md#a-bank-of-modules)", False),
}
BATTERY = {
    "id": Key("as the gateway's; a new id starts a new history", required=True),
    "nominal_ah": Key("the capacity that is SOH 100 %; a change applies to the whole history", required=True),
    "protocol": Key("a [protocol](protocols.md), or a TOML file that describes one. `run` needs this or `dbc`"),
    **DESCRIPTION,
    "flip_current": Key("for a source that counts discharge as positive", False),
    "cells_in_series": Key("models decline without it"),
    "chemistry": Key("`nmc`, `nca`, `lco` or `lfp`; models decline without it"),
    "baseline_ah": Key("the pack's own first test; health then also gives retention against it"),
    "end_of_life_percent": Key("for the forecast and the alert", Battery.end_of_life_percent),
    "models": Key("folders of [bundles](training.md), in place of the shipped ones; `[]` for none"),
    "tracker": Key("see [Trackers](trackers.md)", "kalman"),
    "can": Key("a table of `interface`, `channel` and anything else that python-can takes. `run` needs it"),
    "poll": Key("a table that turns [polling](protocols.md#polling) on"),
    "table": Key("a table of how `replay` reads [telemetry tables](tables.md)"),
}
POLL = {
    "every_s": Key("the time between rounds of requests", PollRules.every_s),
    "idle_after_s": Key("polling stops once the pack has been idle for this long", PollRules.idle_after_s),
    "silent_minutes": Key("how often a silent bus is asked; 0 is never", PollRules.silent_minutes),
}
DEPOT = {
    "vehicles": Key("a CSV file with the [vehicle list](depots.md#the-vehicle-list)"),
    "models": Key("as a battery's, for the vehicles that name none"),
    "owner": Key("the gateway to which this one [forwards](depots.md#several-gateways) its bays' charges"),
    "gateways": Key("at the owner: a list of the gateways that forward to it"),
}
BAY = {
    "id": Key("as the gateway's", required=True),
    "protocol": Key("`gbt27930` or `chademo`; see [Depots](depots.md)", required=True),
    "can": Key("as a battery's", required=True),
}
_OF_A_PACK = ("nominal_ah", "cells_in_series", "chemistry", "baseline_ah", "end_of_life_percent", "models", "tracker")
VEHICLE = {
    "id": BATTERY["id"],
    "vin": Key("a charge in which the vehicle gives this VIN is its own"),
    **{key: BATTERY[key] for key in _OF_A_PACK},
}
TABLES = {
    "[gateway]": GATEWAY,
    "[mqtt]": MQTT,
    "[web]": WEB,
    "[sessions]": SESSIONS,
    "[calibration]": CALIBRATION,
    "[[battery]]": BATTERY,
    "[battery.poll]": POLL,
    "[depot]": DEPOT,
    "[[bay]]": BAY,
    "[[vehicle]]": VEHICLE,
}
