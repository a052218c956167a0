"""Packs a bay's charge into a `forward` message, and checks what it unpacks, since that comes from the broker."""

import base64
import json
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast, get_args

import numpy as np

from soh_gateway.api.charge import Charge
from soh_gateway.api.fields import Table
from soh_gateway.api.samples import Floats, Samples, possible
from soh_gateway.api.times import iso, parse_time
from soh_gateway.api.values import SocScale
from soh_gateway.messages.payloads import Fields
from soh_gateway.messages.topics import is_id

LARGEST_SAMPLES = 96_000  # characters; cloud brokers take 128 KB
MOST_ROWS, MOST_COLUMNS, LARGEST_UNPACKED = 100_000, 64, 4_000_000
LONGEST_S = 3 * 86_400
STEPS = 10_000  # in a unit
_NEEDED = ("time_s", "current_a", "charge_ah", "gap")


@dataclass(frozen=True)
class ForwardedCharge:
    """A charge, with the times of its visit. Of two with the same session, the higher `revision` holds."""

    session: str
    revision: int
    bay: str
    vin: str | None
    from_s: float
    until_s: float
    charge: Charge


def pack(sent: ForwardedCharge) -> Fields:
    """The message's fields. A charge too long for one message loses every other row, as often as it takes."""
    charge = sent.charge
    while len(samples := _encode(charge.samples)) > LARGEST_SAMPLES:
        charge = _halved(charge)
    return {
        **{key: getattr(sent, key) for key in ("session", "revision", "bay", "vin")},
        "from": iso(sent.from_s),
        "until": iso(sent.until_s),
        "soc_scale": charge.soc_scale,
        "first_row": charge.first,
        "last_row": charge.last,
        "samples": samples,
    }


def _encode(rows: Samples) -> str:
    """Each column as the differences between its known values, in whole steps."""
    columns = {}
    for name, values in {"time_s": rows.time_s, **rows.columns}.items():
        known = np.abs(values) < 1e11
        cells = np.full(len(values), None)
        cells[known] = np.diff(np.round(values[known] * STEPS).astype(np.int64), prepend=0).tolist()
        columns[name] = cells.tolist()
    text = json.dumps(columns, separators=(",", ":")).encode()
    return base64.b64encode(zlib.compress(text, 9 if len(text) <= LARGEST_UNPACKED else 0)).decode()


def _halved(charge: Charge) -> Charge:
    rows = charge.samples
    kept = np.union1d(np.arange(0, len(rows), 2), [charge.first, charge.last])
    gap = np.maximum.reduceat(rows["gap"][: kept[-1] + 1], np.r_[0, kept[:-1] + 1])
    first, last = np.searchsorted(kept, [charge.first, charge.last]).tolist()
    return Charge(rows.take(kept).with_columns(gap=gap), first, last, charge.soc_scale)


def unpack(fields: Mapping[str, Any]) -> ForwardedCharge:
    """The charge in a message's fields. Raises InputError, with the cause."""
    table = Table(fields, "the charge", fields)
    session, bay, vin = table.required("session", str), table.required("bay", str), table.optional("vin", str)
    if not all(map(is_id, (session, bay, "none" if vin is None else vin))):
        table.fail("session, bay and vin must be ids")
    if not 0 <= (revision := table.required("revision", int)) < 2**53:
        table.fail("revision is out of range")
    if (soc_scale := table.required("soc_scale", str)) not in get_args(SocScale):
        table.fail("its soc_scale is unknown")
    try:
        from_s, until_s = (parse_time(table.required(key, str)) for key in ("from", "until"))
        rows = _decode(table.required("samples", str))
    except (ValueError, TypeError, OverflowError, RecursionError, zlib.error) as error:
        table.fail(f"it cannot be read: {str(error)[:100]}")
    first, last = table.required("first_row", int), table.required("last_row", int)
    if not 0 <= first < last < len(rows):
        table.fail("first_row and last_row are not rows of its samples")
    charge = Charge(rows, first, last, cast(SocScale, soc_scale))
    is_within = from_s - 1 <= charge.start_s and charge.end_s <= until_s + 1
    if not is_within or rows.time_s[-1] - rows.time_s[0] > LONGEST_S or charge.charge_ah <= 0:
        table.fail("its samples are not those of a charge in that visit")
    return ForwardedCharge(session, revision, bay, vin, from_s, until_s, charge)


def _decode(text: str) -> Samples:
    unpacker = zlib.decompressobj()
    cells = json.loads(unpacker.decompress(base64.b64decode(text, validate=True), LARGEST_UNPACKED))
    if not isinstance(cells, dict) or len(cells) > MOST_COLUMNS or not all(name in cells for name in _NEEDED):
        raise ValueError(f"samples needs the columns {', '.join(_NEEDED)}")
    columns: dict[str, Floats] = {}
    for name, steps in cells.items():
        if not re.fullmatch(r"\w{1,64}", name, re.ASCII) or not len(steps) == len(cells["time_s"]) <= MOST_ROWS:
            raise ValueError("a column has a bad name or length")
        if not all(step is None or (type(step) is int and abs(step) < 2**53) for step in steps):
            raise ValueError("a column holds more than whole numbers")
        values = np.array(steps, dtype=float)
        columns[name] = possible(name, np.where(np.isnan(values), np.nan, np.nancumsum(values) / STEPS))
    if not all(np.isfinite(columns[name]).all() for name in _NEEDED) or (np.diff(columns["time_s"]) < 0).any():
        raise ValueError("a row lacks its current or its charge, or is out of order")
    return Samples(columns.pop("time_s"), columns)
