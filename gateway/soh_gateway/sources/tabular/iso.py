"""A column of times that are all in one form of ISO 8601, read at once."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from soh_gateway.core.frames import Bytes
from soh_gateway.sources.bytewise import WORD, Template, decimal, gather
from soh_gateway.sources.tabular.spans import Spans

Micros = NDArray[np.int64]

_CLOCK = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?"
_ZONES = {1: "Z", 0: "", 6: r"[+-][01]\d:[0-5]\d"}  # by their lengths


def iso_micros(cells: Sequence[str]) -> tuple[Micros, bool] | None:
    """Microseconds since 1970, and whether the cells have a zone. None if they are in no one such form."""
    try:
        return (isinstance(cells, Spans) and _of_spans(cells)) or _of_strings(cells)
    except ValueError:
        return None


def _of_strings(cells: Sequence[str]) -> tuple[Micros, bool] | None:
    text = "\n".join(cells) + "\n"
    tail = next((size for size, zone in _ZONES.items() if re.fullmatch(f"(?:{_CLOCK}{zone}\n)++", text, re.A)), None)
    if tail is None or text.count("\n") != len(cells):
        return None
    micros = np.array([cell[:-tail] for cell in cells] if tail else list(cells), "datetime64[us]").astype(np.int64)
    if tail > 1:
        zones = [cell[-tail:] for cell in cells]
        east = {zone: int(f"{zone[0]}1") * (60 * int(zone[1:3]) + int(zone[4:])) for zone in set(zones)}
        micros -= 60_000_000 * np.array([east[zone] for zone in zones])
    return micros, tail > 0


def _of_spans(cells: Spans) -> tuple[Micros, bool] | None:
    """Cells of one length. The first of each run in one hour and zone is read as a string, and the rest from it."""
    first = cells[0]
    if not (_of_strings([first]) and (clock := re.match(_CLOCK, first))):
        return None
    if ((cells.stops - cells.starts) != len(first)).any():
        return None
    rows, stop = gather(cells.text, cells.starts, len(first)), clock.end()
    lowest, highest = (bytearray(re.sub(r"\d", digit, first).encode()) for digit in "09")
    for tens in range(14, min(stop, 19), 3):
        highest[tens] = ord("5")
    if len(Template(bytes(lowest), bytes(highest)).misfits(rows)):
        return None
    micros = _within_hour(rows, stop)
    is_new = np.zeros(len(rows), bool)
    is_new[0] = True
    for start in (0, 5) if len(first) - stop < 2 else (0, 5, len(first) - 8):
        words = rows[:, start : start + 8].view(WORD)[:, 0] >> np.uint64(16 * (start > 5))
        is_new[1:] |= words[1:] != words[:-1]
    starts = is_new.nonzero()[0]
    if len(starts) > len(rows) // 2 or not (found := _of_strings([cells[row] for row in starts.tolist()])):
        return None
    micros += (found[0] - micros[starts]).repeat(np.diff(starts, append=len(rows)))
    return micros, found[1]


def _within_hour(rows: Bytes, stop: int) -> Micros:
    """From the minutes on, of a time of day that ends at `stop`."""

    def pair(place: int) -> Micros:
        return np.array((rows[:, place] & 15) * 10 + (rows[:, place + 1] & 15), np.int64)

    micros = (60 * pair(14) + (pair(17) if stop > 16 else 0)) * 1_000_000
    if (digits := min(stop - 20, 6)) > 0:
        micros += decimal(rows, 20, 20 + digits).view(np.int64) * 10 ** (6 - digits)
    return micros
