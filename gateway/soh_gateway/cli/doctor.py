"""`soh-gateway doctor`."""

import json
from argparse import Namespace
from dataclasses import asdict
from typing import Any

from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.config import DEFAULT_PATH, load_config
from soh_gateway.doctor.examination import Examination
from soh_gateway.doctor.link import bus_settings

_WITHOUT_CONFIG = ("interface", "channel", "bitrate", "protocol", "nominal_ah", "write_config")


def run(options: Namespace) -> None:
    """Prints each check as it is made, and raises GatewayError if any is a fault."""
    given = [name for name in _WITHOUT_CONFIG if getattr(options, name) is not None]
    if options.config and given:
        raise InputError(f"--{given[0].replace('_', '-')} is for a gateway that has no configuration yet")
    if options.write_config and options.write_config.exists():
        raise InputError(f"{options.write_config} exists already. Name a new file, or move that one away")
    examination = Examination(options.plugins, options.log, options.seconds, options.mqtt)
    if options.config or (not given and not options.log and DEFAULT_PATH.exists()):
        sections = examination.configured(load_config(options.config or DEFAULT_PATH), options.battery)
    else:
        can = bus_settings(options.interface, options.channel, options.bitrate, has_log=bool(options.log))
        sections = examination.unconfigured(can, options.protocol, options.nominal_ah, options.write_config)
    checks: list[dict[str, Any]] = []
    for battery, section in sections:
        for check in section:
            if not options.json:
                if not checks or checks[-1]["battery"] != battery:
                    print("gateway" if battery is None else "battery" if battery == "battery" else f"battery {battery}")
                print(f"  {check.state:8} {check.subject:9} {check.text}", flush=True)
                if check.fix:
                    print(f"{'':21}{check.fix}")
            checks.append({"battery": battery, **asdict(check)})
    if options.json:
        print(json.dumps(checks))
    if faults := sum(check["state"] == "fault" for check in checks):
        raise GatewayError(f"{faults} {'fault was' if faults == 1 else 'faults were'} found")
