"""Whatever a table holds, it is read or refused with an InputError."""

import contextlib
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from soh_gateway import InputError, read_table
from soh_gateway.api.samples import join
from soh_gateway.sources.tables.capacity_tests import read_calibrations
from soh_gateway.sources.tables.settings import read_settings
from soh_gateway.sources.tables.telemetry import TelemetryTable
from support.packs import BATTERY

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TIMES = (
    "2025-03-01T20:01:00Z", "2025-03-01 20:01:00", "01/02/2024 1:02:03 PM", "14.03.25", "3 Mar 10:00 CET",
    "1d 02:03:04.5", "20250301200100", "401023413", "1231235950", "1741957200", "1741957200000", "45730.5", "12:30",
    "20250301T2001", "0",
)  # fmt: skip
VALUES = ("", "1", "350.5", "-2,5", "1.234", "1,234.5", "5 mA", "(3)", "1e999", "n/a", "Total", '"', "D", "mV", "90")
HEADERS = (
    "timestamp,voltage_v,current_a,capacity_ah", "Date,Time,U [mV],I,Capacity", "Time (ms),Volts,Amps,State,Temp (°F)",
    "Date Time,Test Time (h),Ewe/V,I/mA,VIN", "time_s,voltage_v,current_a",
)  # fmt: skip


def near(examples):
    """The examples, whole or with a piece replaced."""
    whole = st.sampled_from(examples)
    piece = st.text("0123456789", max_size=12) | st.text(" .,:/-+eTZ²٣", max_size=3) | st.text(max_size=3)
    return whole | st.builds(
        lambda text, at, cut, new: text[:at] + new + text[at + cut :],
        whole,
        st.integers(0, 20),
        st.integers(0, 4),
        piece,
    )


@st.composite
def tables(draw):
    titles = draw(near(HEADERS)).split(",")
    columns = [near([draw(st.sampled_from(TIMES))] if "ime" in t or "Date" in t else VALUES) for t in titles]
    return [titles, *draw(st.lists(st.tuples(*columns) | st.lists(near(VALUES), max_size=6), max_size=6))]


SETTINGS = st.fixed_dictionaries(
    {},
    optional={
        "year": st.sampled_from([1970, 2023, 2199]),
        "date_order": st.sampled_from(["dmy", "mdy", "ymd"]),
        "timezone": near(["Europe/Berlin", "UTC+8"]),
        "decimal": st.sampled_from(["point", "comma"]),
        "columns": st.dictionaries(
            st.sampled_from(["timestamp", "time_s", "current_a"]), near(["", "Date+Time", "I"]), max_size=1
        ),
        "units": st.dictionaries(st.sampled_from(["timestamp", "current_a"]), near(["s", "mA"]), max_size=1),
    },
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "table"


def read_in_every_way(path, content, settings=()):
    path.write_bytes(content)
    with contextlib.suppress(InputError):
        time_s = join(TelemetryTable(path, read_settings(dict(settings), "")).samples()).time_s
        assert np.isfinite(time_s).all()
        assert (np.diff(time_s) >= 0).all()
    with contextlib.suppress(InputError):
        assert all(test.capacity_ah > 0 for test in read_calibrations(path, BATTERY, read_settings(dict(settings), "")))
    with contextlib.suppress(InputError):
        for rows in read_table(path, ["voltage_v"], ["time_s"]):
            assert len(rows.numbers("time_s")) == len(rows.numbers("voltage_v")) == len(rows.lines)


def damaged(content, edits):
    for at, cut, new in edits:
        at %= len(content) + 1
        content = content[:at] + new + content[at + cut :]
    return content


def as_workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


EDITS = st.lists(
    st.tuples(st.integers(0, 9999), st.integers(0, 9), st.binary(max_size=4) | st.just(b"99999")), max_size=3
)
BOOK = as_workbook([HEADERS[0].split(","), [45730.5, 350.5, 1, 90], [TIMES[0], "351", True, None]])


@given(tables(), st.sampled_from(",;\t "), SETTINGS)
def test_any_cells(path, rows, separator, settings):
    read_in_every_way(path, "\n".join(map(separator.join, rows)).encode(), settings)


@given(st.sampled_from(TIMES).flatmap(lambda time: st.lists(near([time]), min_size=1, max_size=4)), SETTINGS)
def test_any_times(path, times, settings):
    text = "time;U;I;capacity\n" + "".join(f"{time};350;1;90\n" for time in times)
    read_in_every_way(path, text.encode(), settings)


@given(tables(), st.sampled_from(["utf-8", "utf-16", "gb18030"]), st.booleans(), EDITS)
def test_any_bytes(path, rows, encoding, packed, edits):
    content = "\n".join(map(",".join, rows)).encode(encoding)
    read_in_every_way(path, damaged(gzip.compress(content, mtime=0) if packed else content, edits))


@given(st.sampled_from(["", "sheet1.xml", "workbook.xml", "sharedStrings.xml", "styles.xml", ".rels"]), EDITS)
def test_any_workbook(path, part, edits):
    with zipfile.ZipFile(io.BytesIO(BOOK)) as source, zipfile.ZipFile(packed := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(name, damaged(source.read(name), edits if part and name.endswith(part) else ()))
    read_in_every_way(path, damaged(packed.getvalue(), () if part else edits))
