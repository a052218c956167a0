"""Files of measured capacities."""

import logging
from dataclasses import replace
from pathlib import Path

from soh_gateway.core.calibration import check_calibration
from soh_gateway.core.errors import InputError
from soh_gateway.core.messages import digest
from soh_gateway.core.values import Battery, Calibration
from soh_gateway.sources.table import OpenTable
from soh_gateway.sources.tabular.owner import OneOwner
from soh_gateway.sources.tabular.settings import TableSettings

log = logging.getLogger(__name__)


def read_calibrations(path: Path, battery: Battery, settings: TableSettings | None = None) -> list[Calibration]:
    """The rows of a `time,capacity_ah` table, oldest first. A row has the same id each time it is read."""
    found = {}
    # The sheet that the settings name is the telemetry's.
    settings = replace(settings or TableSettings(), sheet=None)
    table, owner = OpenTable(path, ("time", "capacity_ah"), ("whose rows", "battery"), settings), OneOwner()
    table.layout.report()
    for rows in table.rows():
        owner.check(rows)
        pairs = zip(rows.times("time").tolist(), rows.numbers("capacity_ah", required=True).tolist(), strict=True)
        for row, (time_s, capacity_ah) in enumerate(pairs):
            calibration = Calibration(f"file-{digest([battery.id, time_s, capacity_ah], 10)}", time_s, capacity_ah)
            try:
                check_calibration(calibration, battery)
            except InputError as error:
                rows.fail(row, str(error))
            found[calibration.id] = calibration
    if not found:
        log.warning("%s has a header but no calibrations", path)
    return sorted(found.values(), key=lambda calibration: calibration.time_s)
