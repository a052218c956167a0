"""What a user would write: prints the ampere-hours in a log. Only the battery's frames are decoded."""

import csv
import sys
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

import can
import cantools


def by_python_can(path: Path, wanted: Container[int]) -> Iterator[tuple[float, int, bytes | bytearray]]:
    for message in can.LogReader(path):
        if message.arbitration_id in wanted:
            yield message.timestamp, message.arbitration_id, message.data


def by_csv(path: Path, wanted: Container[int]) -> Iterator[tuple[float, int, bytes | bytearray]]:
    """python-can has no reader for SavvyCAN's files."""
    with path.open(newline="") as file:
        rows = csv.reader(file)
        next(rows)
        for row in rows:
            if (can_id := int(row[1], 16)) in wanted:
                yield int(row[0]) / 1e6, can_id, bytes.fromhex("".join(row[6 : 6 + int(row[5])]))


def main(path: Path) -> None:
    database: Any = cantools.database.load_file(Path(__file__).with_name("leaf.dbc"))
    messages = {message.frame_id: message for message in database.messages}
    charge_as, last_s = 0.0, None
    for time_s, can_id, data in (by_csv if path.suffix == ".csv" else by_python_can)(path, messages):
        signals = messages[can_id].decode(data, decode_choices=False)
        if "Current" in signals:
            if last_s is not None:
                charge_as += signals["Current"] * (time_s - last_s)
            last_s = time_s
    print(charge_as / 3600)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
