"""`soh-gateway decode`."""

import logging
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from soh_gateway.api.errors import InputError
from soh_gateway.api.values import Battery
from soh_gateway.cli.options import add_log_options, add_table_options, chosen_battery, open_recording
from soh_gateway.cli.startup import keep_freed_memory
from soh_gateway.config import BatteryConfig, load_config
from soh_gateway.plugins.kinds import Command

log = logging.getLogger(__name__)


def _configure(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a CAN log or a telemetry table, plain or gzipped")
    parser.add_argument("--config", type=Path, metavar="FILE", help="read it by a battery's settings")
    parser.add_argument("--battery", metavar="ID", help="which of the configuration's batteries")
    add_log_options(parser)
    add_table_options(parser)


def _run(options: Namespace) -> None:
    import numpy as np

    from soh_gateway.api.samples import TELEMETRY_COLUMNS
    from soh_gateway.sources.tables.telemetry import telemetry_lines

    keep_freed_memory()
    if options.config:
        entry = chosen_battery(load_config(options.config), options)
    elif options.battery:
        raise InputError("--battery chooses among the batteries of a configuration. Give --config too")
    else:
        entry = BatteryConfig(Battery("battery", 1))  # decoding needs no capacity
    recording = open_recording([options.file], entry, options)
    protocol = recording.protocol
    has_clock = all(file.has_clock for file in recording.logs)
    if not has_clock:
        log.warning("%s has no usable clock, so timestamp is empty", options.file)
    is_counted = protocol is not None and protocol.soc_scale == "counted"
    columns: list[str] = []
    for block in recording.samples(every_reading=True):
        if is_counted:
            block = block.with_columns(soc_is_counted=np.ones(len(block)))
        if not columns:
            extra = protocol.columns if protocol and recording.logs else sorted(block.columns)
            columns = list(dict.fromkeys([*TELEMETRY_COLUMNS, *extra, *["soc_is_counted"] * is_counted]))
            print("timestamp", *columns, sep=",")
        sys.stdout.writelines(telemetry_lines(block, columns, with_time=has_clock))


COMMAND = Command("decode", "print every reading in a CAN log or a table as a clean telemetry table", _configure, _run)
