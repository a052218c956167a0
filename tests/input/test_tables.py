import gzip
import re

import numpy as np
import pytest

from soh_gateway import InputError
from soh_gateway.core.samples import join
from soh_gateway.sources.calibrations import read_calibrations
from soh_gateway.sources.recording import Recording
from support.packs import BATTERY

HEADER = "timestamp,voltage_v,current_a,soc_pct\n"
CLEAN = HEADER + "2025-01-01T00:00:00Z,350.5,10,\n2025-01-01T00:00:10Z,351,-2.5,40\n"


def read(tmp_path, content):
    (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return join(Recording([tmp_path / "table"], None, (), None, None).samples())


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        gzip.compress(CLEAN.encode()),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", "),
        CLEAN.replace(",\n", ",NaN\n\n"),
        CLEAN.replace("T00", " 01").replace("Z", "+01:00"),
        CLEAN.upper(),
    ],
    ids=range(11),
)
def test_spellings_of_one_table(tmp_path, content):
    rows = read(tmp_path, content)
    assert rows.time_s.tolist() == [1735689600, 1735689610]
    assert (rows["voltage_v"].tolist(), rows["current_a"].tolist()) == ([350.5, 351], [10, -2.5])
    np.testing.assert_array_equal(rows["soc_pct"], [np.nan, 40])


def test_sentinels_are_missing_and_reported(tmp_path, caplog):
    assert np.isnan(read(tmp_path, CLEAN.replace("351", "6553.5"))["voltage_v"][1])
    assert "1 values of voltage_v" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("current_a", "amps"), "line 1: no column 'current_a'"),
        (CLEAN.replace("soc_pct", "current_a"), "'current_a' is there twice"),
        (CLEAN.replace("351", "351 V"), "line 3: voltage_v is '351 V'"),
        (CLEAN.replace("-2.5", "-2,5"), "line 3: 5 cells"),
        (CLEAN.replace("2025-01-01T00:00:10Z", "01/02/2025"), "line 3: timestamp '01/02/2025' is not an ISO 8601"),
        (CLEAN.replace("2025-01-01T00:00:10Z", "2024-01-01T00:00:10Z"), "line 3: the timestamp is earlier"),
        (HEADER, "no rows"),
        (b"PK\x03\x04", "workbook"),
        (b"\x1f\x8b" + bytes(30), "gzip file is damaged"),
    ],
    ids=range(9),
)
def test_a_faulty_table_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read(tmp_path, content)


def test_calibrations_are_sorted_and_checked(tmp_path):
    path = tmp_path / "tests.csv"
    path.write_text("time,capacity_ah\n2025-06-01,88\n2025-01-01,90\n2025-01-01,90\n")
    assert [test.capacity_ah for test in read_calibrations(path, BATTERY)] == [90, 88]
    path.write_text("time,capacity_ah\n2025-06-01,88\n2025-01-01,90000\n")
    with pytest.raises(InputError, match="line 3: capacity_ah 90000"):
        read_calibrations(path, BATTERY)


def test_a_large_banks_current_is_kept_and_the_sentinel_is_not(tmp_path):
    (tmp_path / "t.csv").write_text("timestamp,voltage_v,current_a\n2025-01-01,800,5100\n2025-01-02,800,6553.5\n")
    assert join(Recording([tmp_path / "t.csv"], None, (), None, None).samples()).known("current_a").tolist() == [5100]
