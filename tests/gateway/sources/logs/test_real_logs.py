import json

import pytest

from soh_gateway.sources.logs.logfile import open_file
from support.logs import entries


def test_every_capture_gives_its_format_frames_and_duration(real_data):
    for name, want in json.loads((real_data / "can" / "expected.json").read_text()).items():
        file = open_file(real_data / "can" / name)
        times = [entry[2] for entry in entries(file)]
        duration_s = None if file.clock_fault else pytest.approx(times[-1] - times[0], abs=0.001)
        assert (name, want["format"], want["frames"], want["duration_s"]) == (name, file.name, len(times), duration_s)


def test_no_table_is_taken_for_a_log(real_data):
    tables = [path for path in (real_data / "exports").rglob("*") if path.is_file()]
    assert tables
    assert [path.name for path in tables if open_file(path)] == []
