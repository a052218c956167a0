"""`soh-gateway decode`."""

import logging
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from soh_gateway.cli.options import add_log_options
from soh_gateway.plugins.kinds import Command

log = logging.getLogger(__name__)


def _configure(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a CAN log or a telemetry table, plain or gzipped")
    add_log_options(parser)


def _run(options: Namespace) -> None:
    from soh_gateway.core.samples import TELEMETRY_COLUMNS
    from soh_gateway.sources.recording import Recording
    from soh_gateway.sources.telemetry import telemetry_lines

    protocol = options.plugins.get("protocol", options.protocol) if options.protocol else None
    recording = Recording(
        [options.file], protocol, options.plugins.all("protocol").values(), options.bus, options.start
    )
    protocol = recording.protocol
    has_clock = all(file.has_clock for file in recording.logs)
    if not has_clock:
        log.warning("%s has no usable clock, so timestamp is empty", options.file)
    columns: list[str] = []
    for block in recording.samples(every_reading=True):
        if not columns:
            extra = protocol.columns if protocol and recording.logs else sorted(block.columns)
            columns = list(dict.fromkeys([*TELEMETRY_COLUMNS, *extra]))
            print("timestamp", *columns, sep=",")
        sys.stdout.writelines(telemetry_lines(block, columns, with_time=has_clock))


COMMAND = Command("decode", "print every reading in a CAN log as a telemetry table", _configure, _run)
