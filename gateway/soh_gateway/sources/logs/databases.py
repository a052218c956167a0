"""Logs that are databases: python-can's SQLite, and ASAM MDF 4."""

import sqlite3
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path

from soh_gateway.api.errors import InputError
from soh_gateway.sources.logs import packing
from soh_gateway.sources.logs.entries import Entries, Skipped, marked_id

_COLUMNS = "ts, arbitration_id, extended, remote, error, dlc, data"
_TABLES = """select name from sqlite_master as one where type = 'table'
    and exists (select * from pragma_table_info(one.name) where name = 'arbitration_id')"""


def read_sqlite(path: Path, skipped: Skipped) -> Entries:
    try:
        with (
            packing.plain_file(path) as plain,
            closing(sqlite3.connect(f"{plain.resolve().as_uri()}?mode=ro", uri=True)) as database,
        ):
            tables = [name for (name,) in database.execute(_TABLES)]
            if len(tables) != 1:
                raise InputError(
                    f"{path}: this SQLite database has {len(tables)} tables of python-can's frames. "
                    "Give a log with one, or export the data as CSV"
                )
            table = tables[0].replace('"', '""')
            for number, row in enumerate(database.execute(f'select {_COLUMNS} from "{table}"'), 1):
                time_s, can_id, extended, remote, error, length, data = row
                try:
                    if remote or error or length > 8:
                        continue
                    if not isinstance(data, bytes) or not isinstance(can_id, int) or len(data) != length:
                        raise ValueError(number)
                    yield number, "", float(time_s), marked_id(can_id, extended), data
                except (TypeError, ValueError):
                    skipped.add(number)
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise InputError(
            f"{path}: this SQLite log cannot be read ({error}). Stop its logger, and copy it again"
        ) from None


def read_mf4(path: Path, skipped: Skipped) -> Entries:
    if not find_spec("asammdf"):
        raise InputError(f"{path}: an MF4 log needs one more library. Install it with: pip install 'python-can[mf4]'")
    import can

    with packing.plain_file(path) as plain, plain.open("rb") as file:
        try:
            with can.MF4Reader(file) as reader:
                for number, frame in enumerate(reader, 1):
                    if not (frame.is_remote_frame or frame.is_error_frame or frame.is_fd or len(frame.data) > 8):
                        bus = "" if frame.channel is None else str(frame.channel)
                        can_id = marked_id(frame.arbitration_id, frame.is_extended_id)
                        yield number, bus, frame.timestamp, can_id, bytes(frame.data)
        except Exception as error:  # asammdf raises all kinds
            raise InputError(f"{path}: this MF4 log cannot be read ({error!r}). Copy or export it again") from None
