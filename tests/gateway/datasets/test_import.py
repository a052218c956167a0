"""`dataset import`, on records whose capacities are known."""

import csv
import gzip

import numpy as np
import pytest

from soh_gateway.cli.main import main
from soh_models.data.datasets import read_dataset
from support.cli import refused, run

CELL = ("--nominal-ah", 2, "--chemistry", "nmc")


def step(seconds, amps, from_v, to_v, to_a=None):
    """Rows of (seconds since the last row, volts, amps). Like a cycler, it writes one as the step ends."""
    time_s = np.r_[np.arange(20, seconds, 20), seconds]
    share = time_s / seconds
    current = amps + share * ((amps if to_a is None else to_a) - amps)
    return np.c_[np.diff(time_s, prepend=0), from_v + share * (to_v - from_v), current]


def charge(ah=1.8, top_v=4.2, tapered=True):
    taper = [step(600, 1, top_v, top_v, 0.05)] if tapered else []
    return np.vstack([step(60, 0, 3.3, 3.3), step(3600 * ah - 315, 1, 3.4, top_v), *taper, step(300, 0, 4.1, 4.1)])


def discharge(ah=1.8, bottom_v=2.7):
    return np.vstack([step(1800 * ah, -2, 4.0, bottom_v), step(300, 0, 3.2, 3.3)])


def cycle(ah=1.8):
    return np.vstack([charge(ah), discharge(ah)])


def write(path, *parts, start_s=0, dated=False, volts=1, amps=1):
    rows = np.vstack(parts)
    time_s = start_s + np.cumsum(rows[:, 0])
    times = np.datetime_as_string((1000 * time_s).astype("datetime64[ms]"), timezone="UTC") if dated else time_s
    lines = [f"{t},{volts * v:.4f},{amps * a:.4f},25\n" for t, (_, v, a) in zip(times, rows, strict=True)]
    header = "timestamp,voltage_v,current_a,temp_max_c\n" if dated else "time_s,voltage_v,current_a,temperature_c\n"
    path.parent.mkdir(exist_ok=True)
    path.write_text(header + "".join(lines))
    return path


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def imported(tmp_path):
    """Imports in this process, and gives the labels and the codes of the rejections."""

    def imported(*arguments):
        assert main(list(map(str, ["dataset", "import", *CELL, *arguments, "--out", tmp_path / "out"]))) == 0
        labels = [float(row["capacity_ah"]) for row in table(tmp_path / "out/labels.csv")]
        return pytest.approx(labels, abs=0.001), [row["code"] for row in table(tmp_path / "out/rejected.csv")]

    return imported


def test_records_become_a_dataset_that_reads_back(tmp_path):
    first = write(tmp_path / "cell 1.csv", cycle(1.9), cycle(1.8), charge())
    second = tmp_path / "b.csv.gz"
    second.write_bytes(gzip.compress(write(tmp_path / "plain", cycle(1.7), dated=True, start_s=1e9).read_bytes()))
    credit = 'A "lab"\\ in Zürich'
    done = run("dataset", "import", first, second, *CELL, "--credit", credit, "--out", tmp_path / "out")
    line = len(cycle(1.9)) + len(cycle(1.8)) + 5
    assert f"cell_1: the charge from line {line} of cell 1.csv is rejected: no discharge follows" in done.stdout
    dataset = read_dataset(tmp_path / "out")
    assert dataset.credit == credit
    assert [(e.battery, round(e.soh_percent, 2)) for e in dataset.examples] == [
        ("b", 85),
        ("cell_1", 95),
        ("cell_1", 90),
    ]
    assert [e.charge.charge_ah for e in dataset.examples] == pytest.approx([1.7, 1.9, 1.8], abs=0.005)
    assert all((e.charge.during["temp_max_c"] == 25).all() for e in dataset.examples)


def with_hole(rows):
    rows[60, 0] += rows[40:60, 0].sum()
    return np.delete(rows, slice(40, 60), axis=0)


@pytest.mark.parametrize(
    ("code", "faulty"),
    [
        ("no_discharge", [charge(0.5, 3.8, tapered=False), step(2000, 0, 3.7, 3.7)]),
        ("not_full", [charge(1.5, 4.12), discharge(1.5)]),
        ("not_full", [charge(1.7, tapered=False), discharge(1.7)]),
        ("not_empty", [charge(), discharge(1.7, 3.0)]),
        ("gap", [charge(), with_hole(discharge())]),
        ("long_rest", [charge(), [[30 * 86400, 4.1, 0]], discharge()]),
        ("charge_lost", [charge(), discharge(1.5)]),
        ("outlier", [cycle(1.4)]),
        ("implausible", [cycle(3)]),
    ],
)
def test_a_faulty_cycle_is_rejected_alone(tmp_path, imported, code, faulty):
    record = write(tmp_path / "a.csv", cycle(1.82), cycle(1.81), *faulty, cycle(1.79))
    assert imported(record) == ([1.82, 1.81, 1.79], [code])


def test_an_abrupt_loss_is_kept(tmp_path, imported):
    assert imported(write(tmp_path / "a.csv", cycle(1.8), cycle(1.4), cycle(1.39))) == ([1.8, 1.4, 1.39], [])


def test_a_pause_in_the_discharge_adds_nothing(tmp_path, imported):
    halves = [step(1620, -2, 4.0, 3.6), step(600, 0, 3.7, 3.7), step(1620, -2, 3.6, 2.7)]
    assert imported(write(tmp_path / "a.csv", charge(), *halves)) == ([1.8], [])


def test_capacity_is_counted_down_to_a_given_voltage(tmp_path, imported):
    assert imported(write(tmp_path / "a.csv", cycle()), "--empty-v", 2.8) == ([1.8 * 1.2 / 1.3], [])


def test_partial_cycles_are_no_measure_however_usual(tmp_path):
    record = write(tmp_path / "a.csv", *[charge(1.2), discharge(1.2, 3.5)] * 3)
    assert "3 as not_empty" in refused("dataset", "import", record, *CELL, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_pack_that_counts_discharge_as_positive(tmp_path, imported):
    record = write(tmp_path / "a.csv", cycle(), volts=13, amps=-1)
    assert imported(record, "--flip-current", "--cells-in-series", 13) == ([1.8], [])


@pytest.mark.parametrize("dated", [False, True])
def test_tables_on_one_clock_are_joined_by_time_and_may_repeat_rows(tmp_path, imported, dated):
    rows = np.vstack([cycle(1.9), cycle(1.8)])
    write(tmp_path / "cell/z.csv", rows[:450], dated=dated)
    write(tmp_path / "cell/a.csv", rows[400:], dated=dated, start_s=rows[:400, 0].sum())
    assert imported(tmp_path / "cell", "--battery", "cell") == ([1.9, 1.8], [])


def test_tables_that_start_their_clock_anew_go_by_name(tmp_path, imported):
    for name, ah in {"part10": 1.7, "part2": 1.8, "part1": 1.9, "part2 copy": 1.8}.items():
        write(tmp_path / f"cell/{name}.csv", cycle(ah))
    assert imported(tmp_path / "cell", write(tmp_path / "other.csv", cycle(1.6))) == ([1.9, 1.8, 1.7, 1.6], [])


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ([{"amps": -1}], [], "--flip-current"),
        ([{"volts": 13}], [], "Check the unit and --cells-in-series"),
        ([{"volts": 1000}], [], "no row has a possible voltage_v"),
        ([{"amps": 1000}], [], "1 as gap"),
        ([{}, {}], [], "name it with --battery"),
        ([{}, {"dated": True}], ["--battery", "a"], "the same clock"),
        ([{"dated": True}, {"dated": True, "amps": 0.9}], ["--battery", "a"], "overlap"),
        ([{}], ["--battery", "../a"], "cannot name a battery"),
        ([], [], "No such file"),
    ],
)
def test_bad_records_leave_nothing_behind(tmp_path, capsys, tables, options, message):
    for number, form in enumerate(tables):
        write(tmp_path / f"cell/{number}.csv", cycle(), **form)
    assert main(list(map(str, ["dataset", "import", tmp_path / "cell", *CELL, *options, "--out", tmp_path / "o"]))) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "o").exists()


def test_a_fault_in_a_later_record_is_named_by_line_and_undoes_the_rest(tmp_path):
    rows = cycle()
    rows[100, 0] = -500
    records = write(tmp_path / "a.csv", cycle()), write(tmp_path / "b.csv", rows)
    assert "b.csv: line 102: time_s goes back" in refused("dataset", "import", *records, *CELL, "--out", tmp_path / "o")
    assert not (tmp_path / "o").exists()


@pytest.mark.parametrize(("hole", "codes"), [(0, []), (4, ["gap"])])
def test_the_logging_interval_is_no_gap_where_most_rows_come_sooner(tmp_path, imported, hole, codes):
    steps_s = np.r_[[2] * 90, [30] * 20, 30 + 30 * hole, [30] * (21 - hole), [2] * 90]
    fast = np.c_[steps_s, np.linspace(4.0, 2.7, len(steps_s)), np.full(len(steps_s), -4)]
    record = write(tmp_path / "cell.csv", cycle(), charge(), fast, step(300, 0, 3.2, 3.3))
    assert imported(record) == ([1.8] * (2 - len(codes)), codes)
