"""A table read from its bytes gives the rows, the warnings and the errors that it gives cell by cell."""

import io
import random
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from soh_gateway import read_table
from soh_gateway.sources.spool import Spool
from soh_gateway.sources.tables import cursor
from soh_gateway.sources.tables.settings import read_settings
from soh_gateway.sources.tables.spans import Spans
from soh_gateway.sources.tables.telemetry import TelemetryTable
from support.passes import outcome
from support.patching import Patch

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CLOCKS = (
    "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f+05:30", "%Y-%m-%d %H:%M", "unix",
    "%Y-%m-%dT%H:%M:%S.%f123Z",
    "%d.%m.%Y %H:%M:%S", "%-d %b %Y %-H:%M", "%Y/%m/%d %H:%M:%S.%f",
    "%-m/%-d/%Y %-I:%M:%S %p", "%Y-%m-%d %H:%M:%S+0%w:00",
)  # fmt: skip
ODD_CELLS = (
    "", "NA", "-", "nan", "1e2", "+5", "-0", "5.", ".5", "-.5", ".", "1.2.3", "1,234", "1.234", "5-", "--5", " 7", "7 ",
    "5 V", "é", '"', '"1', 'a"b', '"x\ny"', "\0", "12345678.12345678", "9007199254740993", "0000000000000001.5", "1:2",
    "2025-02-30T00:00:00Z", "2025-03-01T24:00:00Z", "2025-03-01T10:60:00Z", "2025-03-01T10:00:60Z", "#note", "Total",
)  # fmt: skip


def made_up(rng):
    """A regular table with at most one odd place, since of several faults either may be named first."""
    titles = ["timestamp", "voltage_v", "current_a", "odometer_km", "note"]
    order = rng.choice([range(5), (2, 0, 1, 3), (4, 0, 1, 2, 3), (1, 2, 0)])
    separator, clock = rng.choice(",,;\t"), rng.choice(CLOCKS)
    mark, step_s = rng.choice(".," if separator != "," else "."), rng.choice([1, 7.25, 60, 1801])
    digits, rows = rng.choice([[0], [1], [3], [0, 1, 2, 5, 9]]), [titles]
    for row in range(60):
        time_s = 1_761_433_000 + row * step_s
        stamp = f"{time_s:.3f}" if clock == "unix" else datetime.fromtimestamp(time_s, UTC).strftime(clock)
        values = rng.uniform(3, 400), rng.uniform(-20, 20), rng.uniform(1, 10 ** rng.randint(1, 6))
        rows.append([stamp, *(f"{value:.{rng.choice(digits)}f}".replace(".", mark) for value in values), "ok"])
    rows = [[row[place] for place in order] for row in rows]
    if (quoted := rng.choice([(), (), (0,), range(9)])) != ():
        rows = [[f'"{cell}"' if place in quoted else cell for place, cell in enumerate(row)] for row in rows]
    at, kind = rng.randint(1, 60), rng.random()
    if kind < 0.6:
        rows[at][rng.randrange(len(order))] = rng.choice(ODD_CELLS)
    elif kind < 0.8:
        rows.insert(
            at, rng.choice([[], rows[0], rows[at], rows[1], rows[at][:-1], [*rows[at], "1"], [""] * len(order)])
        )
    gap, end = separator + rng.choice(["", "", " "]), rng.choice(["", "", separator]) + rng.choice(["\n", "\r\n"])
    return (gap.join(rows[0]) + "\n" + "".join(gap.join(row) + end for row in rows[1:]))[: rng.choice([None, -1, -9])]


def rows_of(path, settings):
    for block in TelemetryTable(path, settings).samples(with_lines=True):
        yield block.time_s.round(5).tolist(), {name: values.tobytes() for name, values in block.columns.items()}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("blocks") / "table"


@pytest.mark.parametrize("size", [150, 700, 100_000])
@given(seed=st.integers(0, 2**32))
def test_bytes_give_what_cells_give(path, size, seed):
    rng = random.Random(seed)
    path.write_bytes(made_up(rng).encode())
    settings = read_settings(rng.choice([{}, {}, {"timezone": "Europe/Berlin"}, {"decimal": "comma"}]), "the test")
    with Patch.context() as patch:
        patch.setattr(cursor, "BLOCK_BYTES", size)
        quick = outcome(rows_of(path, settings))
        patch.setattr(cursor.TextCursor, "text", lambda self: None)
        assert quick == outcome(rows_of(path, settings))


@given(st.lists(st.from_regex(r"-?[0-9]{0,9}\.?[0-9]{1,6}", fullmatch=True), min_size=1, max_size=20))
def test_plain_numbers_are_read_without_strings_and_round_as_python_rounds(path, cells):
    path.write_text("session,current_a\n" + "".join(f"1,{cell}\n" for cell in cells))
    (rows,) = read_table(path, ["session", "current_a"])
    assert isinstance(rows.cells["current_a"], Spans)
    values, _, is_plain = rows.cells["current_a"].decimals(".")
    assert is_plain.all()
    assert values.tobytes() == np.array([float(cell) for cell in cells]).tobytes()
    assert list(rows.cells["current_a"]) == cells


@given(st.lists(st.lists(st.tuples(st.floats() | st.integers(-3, 9), st.integers(1, 9)), min_size=1), max_size=3))
def test_the_spool_gives_back_every_bit(runs):
    columns = [np.array([value for value, count in one for _ in range(count)], float) for one in runs]
    blocks = [np.c_[column, np.arange(len(column)) + (column > 0), np.arange(len(column)) + 7] for column in columns]
    spool = Spool(io.BytesIO())
    for block in blocks:
        spool.add(block)
    assert [block.tobytes() for block in spool.blocks()] == [block.tobytes() for block in blocks]
