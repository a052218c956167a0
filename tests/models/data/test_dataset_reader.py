"""A faulty dataset is named by file and line."""

import pytest

from soh_gateway import InputError
from soh_models.data.datasets import read_dataset

ROWS = "".join(f"{session},{20 * n},{3.5 + n / 100:.2f},1.00,25\n" for session in (1, 2) for n in range(46))
FILES = {
    "dataset.toml": 'name = "cells"\nchemistry = "NMC"\nnominal_ah = 2.0\n',
    "labels.csv": "battery,session,cycle,capacity_ah\na,2,20,1.8\na,1,10,1.9\n",
    "a.csv": f"session,time_s,voltage_v,current_a,temperature_c\n{ROWS}",
}


def written(folder, file=None, old="", new=""):
    folder.mkdir(exist_ok=True)
    for name, text in FILES.items():
        (folder / name).write_text(text.replace(old, new) if name == file else text)
    return folder


def test_sessions_come_in_order_with_their_labels(tmp_path):
    examples = read_dataset(written(tmp_path)).examples
    assert [(e.battery, e.session, e.soh_percent) for e in examples] == [("a", 1, 95), ("a", 2, 90)]
    assert examples[0].charge.charge_ah == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("dataset.toml", "2.0", "true", "dataset.toml: nominal_ah must be a number"),
        ("dataset.toml", "2.0", "2,0", "dataset.toml: not valid TOML .* line 3"),
        ("dataset.toml", "NMC", "lead", "dataset.toml: chemistry must be one of"),
        ("dataset.toml", "2.0", "2.0\ncells_in_series = 96", "a.csv: line 2: voltage_v is 3.5, .* cells_in_series"),
        ("labels.csv", "1.9", "1900", "labels.csv: line 3: .* both are in Ah"),
        ("labels.csv", "1.9", "", "labels.csv: line 3: capacity_ah has no value"),
        ("labels.csv", "a,1,", "a,2,", "labels.csv: line 3: session 2 of a is labelled twice"),
        ("labels.csv", "a,1,", "a,1.5,", "labels.csv: line 3: session must be a whole number"),
        ("labels.csv", "a,1,", "a,3,", "labels.csv: line 3: session 3 has no rows in a.csv"),
        ("labels.csv", "a,1,", "b,1,", "labels.csv: line 3: there is no b.csv.gz"),
        ("labels.csv", "a,1,", "../a,1,", "labels.csv: line 3: the battery '../a'"),
        ("a.csv", ROWS, "", "labels.csv: line 3: session 1 has no rows"),
        ("a.csv", "voltage_v", "level", "a.csv: line 1: no column 'voltage_v'"),
        ("a.csv", "2,40,3.52", "2,40,high", "a.csv: line 50: voltage_v is 'high'"),
        ("a.csv", "2,40,", "2,10,", "a.csv: line 50: time_s goes back"),
        ("a.csv", ",1.00,", ",1000,", "a.csv: line 2: current_a is 1000, .* Check its unit"),
        ("a.csv", ",1.00,", ",50,", "a.csv: line 2: session 1 takes in 12.5 Ah"),
        ("a.csv", ",1.00,", ",-1.00,", "a.csv: line 2: .* Charging current must be positive"),
        ("a.csv", ",25\n", ",298\n", "a.csv: line 2: temperature_c is 298"),
    ],
    ids=lambda value: value[:20],
)
def test_faults(tmp_path, file, old, new, message):
    with pytest.raises(InputError, match=message):
        read_dataset(written(tmp_path, file, old, new))


def test_tables_may_be_saved_by_a_spreadsheet(tmp_path):
    folder = written(tmp_path)
    (folder / "labels.csv").write_text("Labels\n\nBattery;Session;Capacity (mAh)\na;2;1800\na;1;1900\nTotal;;3700\n")
    table = FILES["a.csv"].replace(",", ";").replace(".", ",").replace("voltage_v;current_a", "U [V];Current (A)")
    (folder / "a.csv").write_text(table.replace("temperature_c", "Temp (°C)"), encoding="cp1252")
    examples = read_dataset(folder).examples
    assert [(e.session, e.soh_percent) for e in examples] == [(1, 95), (2, 90)]
    assert examples[0].charge.charge_ah == pytest.approx(0.25)
    assert examples[0].charge.during["temp_max_c"][0] == 25


def test_a_stray_value_counts_as_missing(tmp_path, caplog):
    dataset = read_dataset(written(tmp_path, "a.csv", "2,40,3.52", "2,40,65535"))
    assert "a.csv: line 50: voltage_v is 65535" in caplog.text
    assert dataset.examples[1].charge.during.known("voltage_v").max() == 3.95


def test_folders_are_put_together_only_if_the_type_is_one_and_the_batteries_differ(tmp_path):
    first, other = written(tmp_path / "first"), written(tmp_path / "other", "labels.csv", "\na,", "\nb,")
    (other / "a.csv").rename(other / "b.csv")
    assert [example.battery for example in read_dataset([other, first]).examples] == ["a", "a", "b", "b"]
    with pytest.raises(InputError, match="'a' is in both"):
        read_dataset([first, written(tmp_path / "again")])
    with pytest.raises(InputError, match="chemistry is lfp, but"):
        read_dataset([first, written(tmp_path / "lfp", "dataset.toml", "NMC", "LFP")])


def test_real_cells(real_data, caplog):
    examples = read_dataset(real_data / "cells/nasa", ["B0005"]).examples
    assert examples[0].soh_percent == pytest.approx(100 * 1.84633 / 2)
    assert all(0.9 < 100 * e.charge.charge_ah / 2 / e.soh_percent < 1.1 for e in examples)
    assert not caplog.text
