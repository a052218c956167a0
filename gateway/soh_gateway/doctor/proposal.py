"""A configuration from what was heard. Whatever would be a guess is left as a comment."""

import json
import re
import socket
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from soh_gateway.api.errors import InputError
from soh_gateway.api.interfaces import Protocol
from soh_gateway.api.samples import Samples
from soh_gateway.api.values import CHEMISTRIES, Battery
from soh_gateway.config import DEFAULT_STATE_DIR, BatteryConfig, Config, names_a_file
from soh_gateway.doctor import Check
from soh_gateway.doctor.pack import HeardPack

_LINK_UNIT = "# soh-can@ sets 500 kbit/s. For another rate, write BITRATE=250000 to /etc/soh-gateway/<channel>.env\n"
VOLTAGE_SHARE = 0.002  # assumed: by which the pack's sensor may differ from the cells'


def gateway_name() -> str:
    """The host's name, as far as it can be part of a topic."""
    return re.sub(r"[^A-Za-z0-9_.-]", "-", socket.gethostname()).lstrip("_.-")[:64] or "gateway"


def write_config(
    path: Path, config: Config, entry: BatteryConfig, pack: HeardPack, named: Protocol | None, nominal_ah: float | None
) -> Iterator[Check]:
    """Writes a new configuration, unless the pack has faults. `named` is the protocol that `entry` names."""
    faults = {check.subject for check in pack.checks if check.state == "fault"}
    # A pack that only answers requests is silent here, so it is taken on trust.
    protocol = pack.protocol or (named if named and named.polls else None)
    if protocol is None or faults - {"traffic"}:
        yield Check("config", "fault", f"{path} was not written", "Correct the battery's faults first")
        return
    if not (heard := heard_battery(pack, nominal_ah)):
        text = f"{path} was not written, since the pack does not give its rated capacity"
        yield Check("config", "fault", text, "Give --nominal-ah")
        return
    name = str(Path(entry.protocol).absolute()) if entry.protocol and names_a_file(entry.protocol) else protocol.name
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(_config_text(config, heard, name, entry.can, may_poll=bool(protocol.polls)))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give --write-config another place") from None
    yield Check("config", "ok", f"{path} was written, with nominal_ah = {heard.nominal_ah:g}")
    if pack.protocol is None:
        yield Check("polling", "warning", "the pack was not heard", f"Take the # off [battery.poll] in {path}")
    if config.broker and config.broker.password:
        yield Check("config", "warning", "it lacks the password", "Put that in a file, and set password_file")


def heard_battery(pack: HeardPack, nominal_ah: float | None) -> Battery | None:
    """The battery's settings as far as they were heard. None if neither `nominal_ah` nor the pack gives a rating."""
    rated = pack.samples.known("bms_rated_ah")
    if not (nominal_ah := nominal_ah or (float(rated.max()) if len(rated) else None)):
        return None
    chemistry = pack.identity.get("chemistry", "").lower()
    return Battery("battery", nominal_ah, _cells(pack.samples), chemistry if chemistry in CHEMISTRIES else None)


def _cells(samples: Samples) -> int | None:
    """The number of cells in series, if only one fits between the highest and the lowest cell."""
    rows = samples.take(np.isfinite(samples["voltage_v"] + samples["cell_max_v"] + samples["cell_min_v"]))
    if not len(rows):
        return None
    fewest = np.ceil((1 - VOLTAGE_SHARE) * np.median(rows["voltage_v"] / rows["cell_max_v"]))
    most = np.floor((1 + VOLTAGE_SHARE) * np.median(rows["voltage_v"] / rows["cell_min_v"]))
    return int(most) if fewest == most and 1 <= most <= 1000 else None


def _config_text(config: Config, battery: Battery, protocol: str, can: Mapping[str, Any], *, may_poll: bool) -> str:
    """The configuration as TOML. A password is never written, and polling is never turned on."""

    def line(key: str, value: object, example: str = "") -> str:
        return f"# {key} = {example}\n" if value is None else f"{key} = {json.dumps(value, ensure_ascii=False)}\n"

    username = config.broker and config.broker.username
    return "".join(
        [
            "[gateway]\n", line("id", config.gateway), line("state_dir", DEFAULT_STATE_DIR),
            "\n[mqtt]\n", line("url", str(config.broker or "mqtt://localhost:1883")),
            line("username", username, '"van-12"'), line("password_file", None, '"mqtt-password"'),
            "\n[[battery]]\n", line("id", battery.id), line("protocol", protocol),
            "# The capacity that is SOH 100 %. Check it against the pack's label.\n",
            line("nominal_ah", battery.nominal_ah),
            line("cells_in_series", battery.cells_in_series, "96"), line("chemistry", battery.chemistry, '"nmc"'),
            "\n# For a pack that only answers requests. The gateway then transmits.\n# [battery.poll]\n" * may_poll,
            "\n[battery.can]\n", *(line(key, value) for key, value in can.items()),
            _LINK_UNIT * (can["interface"] == "socketcan"),
        ]
    )  # fmt: skip
