"""A configuration from what was heard. Whatever would be a guess is left as a comment."""

import json
import re
import socket
from collections.abc import Mapping
from typing import Any

import numpy as np

from soh_gateway.api.samples import Samples
from soh_gateway.api.values import CHEMISTRIES, Battery
from soh_gateway.config import DEFAULT_STATE_DIR
from soh_gateway.config.address import Address
from soh_gateway.doctor.pack import HeardPack

_LINK_UNIT = "# soh-can@ sets 500 kbit/s. For another rate, write BITRATE=250000 to /etc/soh-gateway/<channel>.env\n"
VOLTAGE_SHARE = 0.002  # assumed: by which the pack's sensor may differ from the cells'


def gateway_name() -> str:
    """The host's name, as far as it can be part of a topic."""
    return re.sub(r"[^A-Za-z0-9_.-]", "-", socket.gethostname()).lstrip("_.-")[:64] or "gateway"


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


def config_text(
    gateway: str, broker: Address | None, battery: Battery, protocol: str, can: Mapping[str, Any], *, may_poll: bool
) -> str:
    """The configuration as TOML. A password is never written, and polling is never turned on."""

    def line(key: str, value: object, example: str = "") -> str:
        return f"# {key} = {example}\n" if value is None else f"{key} = {json.dumps(value, ensure_ascii=False)}\n"

    username = broker and broker.username
    return "".join(
        [
            "[gateway]\n", line("id", gateway), line("state_dir", DEFAULT_STATE_DIR),
            "\n[mqtt]\n", line("url", str(broker or "mqtt://localhost:1883")),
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
