"""Reads the tables of a whole fleet: its telemetry and its capacity tests, vehicle by vehicle."""

import logging
import pickle
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

from soh_gateway.api.errors import InputError
from soh_gateway.api.samples import Samples
from soh_gateway.api.source import SampleStream
from soh_gateway.api.values import Battery, Calibration
from soh_gateway.config import BatteryConfig
from soh_gateway.config.vehicle_list import without_spaces
from soh_gateway.sources.recording import Recording
from soh_gateway.sources.tables.by_vehicle import VEHICLE, SplitTable
from soh_gateway.sources.tables.capacity_tests import calibrations_in, open_calibrations
from soh_gateway.sources.tables.header import NoTableError
from soh_gateway.sources.tables.settings import TableSettings
from soh_gateway.sources.tables.telemetry import TelemetryTable, open_telemetry

log = logging.getLogger(__name__)


class FleetExport:
    """The rows of the listed vehicles, which wait in `store`. A vehicle is known by its id, in any case, or its VIN."""

    def __init__(self, vehicles: Sequence[BatteryConfig], settings: TableSettings, store: IO[bytes]) -> None:
        self._settings, self._store = settings, store
        self._ids = {name.casefold(): one.battery.id for one in vehicles for name in (one.vin, one.battery.id) if name}
        self._telemetry: dict[Path, SplitTable] = {}
        self._tests: SplitTable | None = None

    def _identify(self, cell: str) -> str | None:
        return self._ids.get(without_spaces(cell).casefold())

    def read_tests(self, path: Path) -> dict[str, int]:
        """Takes the table of capacity tests. Returns how many rows each vehicle has that is not on the list."""
        columns = {name: title for name, title in self._settings.columns.items() if name != VEHICLE}
        try:
            table = open_calibrations(path, replace(self._settings, columns=columns), VEHICLE)
        except InputError:  # its column may have the title that was given for the telemetry's
            table = open_calibrations(path, self._settings, VEHICLE)
        self._tests = SplitTable(path, table, self._identify, self._store)
        if not (self._tests.vehicles or self._tests.unknown):
            log.warning("%s has a header but no capacity tests", path)
        return self._tests.unknown

    def read_telemetry(self, paths: Sequence[Path], progress: Callable[[Path, int], None]) -> dict[str, int]:
        """Takes the telemetry tables. Returns how many rows each vehicle has that is not on the list."""
        unknown: Counter[str] = Counter()
        for path in dict.fromkeys(paths):
            try:
                table = open_telemetry(path, self._settings, VEHICLE)
            except NoTableError as error:
                raise InputError(f"{error}. --vehicles takes tables, not CAN logs") from None
            self._telemetry[path] = SplitTable(path, table, self._identify, self._store, partial(progress, path))
            unknown.update(self._telemetry[path].unknown)
        return unknown

    def has_rows(self, vehicle: str) -> bool:
        """Whether any telemetry table names this vehicle."""
        return any(vehicle in table.vehicles for table in self._telemetry.values())

    def calibrations(self, battery: Battery) -> list[Calibration]:
        """A vehicle's capacity tests, oldest first."""
        rows = self._tests and self._tests.vehicles.get(battery.id)
        return calibrations_in(rows, battery) if rows else []

    def samples(self, vehicle: str, start_s: float | None, *, flip_current: bool) -> Iterator[Samples]:
        """A vehicle's rows from all tables, in time order. A fault in any of them is raised before the first row."""
        streams = []
        for path, split in self._telemetry.items():
            if rows := split.vehicles.get(vehicle):
                table = TelemetryTable(path, self._settings, flip_current=flip_current, part=rows)
                streams.append((path, SampleStream(table.first_s, table.samples(), table.has_dates)))
        with tempfile.TemporaryFile() as file:
            count = 0
            for block in Recording([], None, (), None, start_s, streams=streams).samples():
                pickle.dump(block, file, 5)
                count += 1
            file.seek(0)
            yield from (pickle.load(file) for _ in range(count))
