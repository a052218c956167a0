"""`export --dataset`: from simulated packs, through a gateway's record, to a model."""

import csv
import json
import shutil

import pytest

from soh_gateway.store.database import open_database, transaction
from soh_gateway.store.history import History
from soh_models.data.datasets import read_dataset
from support.cli import refused, run

PACK = ("--protocol", "leaf", "--nominal-ah", 115)
DESCRIBED = (*PACK, "--cells-in-series", 96, "--chemistry", "nmc")


def record(folder, seed, tested, charges=10):
    """A state directory with charges 10 days apart, calibrated at some. Gives each charge's capacity."""
    folder.mkdir(exist_ok=True)
    options = ("--charges", charges, "--every-days", 10, "--fade-per-year", 40, "--seed", seed)
    header, *truth = run("simulate", "--out", folder / "log", *options).stdout.splitlines()
    (folder / "tests.csv").write_text("\n".join([header, *(truth[place] for place in tested)]))
    run("replay", folder / "log", *DESCRIBED, "--state-dir", folder / "state", "--calibrations", folder / "tests.csv")
    return [float(line.split(",")[1]) for line in truth]


def labels(folder):
    rows = csv.DictReader((folder / "labels.csv").read_text().splitlines())
    return {int(row["cycle"]) - 1: float(row["capacity_ah"]) for row in rows}


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gateway")
    return folder, record(folder, 1, [0, 5, 6])


@pytest.fixture
def state(recorded, tmp_path):
    return shutil.copytree(recorded[0] / "state", tmp_path / "state")


def test_only_the_nearest_calibration_within_two_weeks_labels_a_charge(recorded, state, tmp_path):
    before, truth = (state / "gateway.db").read_bytes(), recorded[1]
    done = run("export", "--dataset", tmp_path / "out", "--state-dir", state)
    assert labels(tmp_path / "out") == {0: truth[0], 1: truth[0], 4: truth[5], 5: truth[5], 6: truth[6], 7: truth[6]}
    assert "6 of replay.battery" in done.stdout
    assert "4 as no_calibration" in done.stdout
    assert (state / "gateway.db").read_bytes() == before
    assert "is not empty" in refused("export", "--dataset", tmp_path / "out", "--state-dir", state)
    assert len(labels(tmp_path / "out")) == 6


def test_beside_the_writer_it_sees_what_is_committed_and_charges_read_back_the_same(state, tmp_path):
    config = tmp_path / "config.toml"
    config.write_text(
        '[gateway]\nid = "van"\nstate_dir = "state"\n'
        '[[battery]]\nid = "battery"\nnominal_ah = 115\ncells_in_series = 96\nchemistry = "nca"\n'
    )
    with open_database(state) as db:
        history = History(db, "battery")
        first, second, _ = history.calibrations(analysed=True)
        with transaction(db):
            history.withdraw(first.id)
        with transaction(db):
            history.withdraw(second.id)
            run("export", "--dataset", tmp_path / "out", "--config", config, "--within-days", 1)
        stored = history.load(history.charges(analysed=True)[5].session)
    assert list(labels(tmp_path / "out")) == [5, 6]
    dataset = read_dataset(tmp_path / "out")
    assert (dataset.examples[0].battery, dataset.battery_type.chemistry) == ("van.battery", "nca")
    for name in ("charge_ah", "voltage_v", "current_a", "soc_pct"):
        assert dataset.examples[0].charge.during[name] == pytest.approx(stored.during[name], abs=1e-4)


def test_packs_are_of_one_type_whatever_their_baselines_and_limits(state, tmp_path):
    pack = '[[battery]]\nnominal_ah = 115\ncells_in_series = 96\nchemistry = "nmc"\n'
    (config := tmp_path / "config.toml").write_text(
        f'[gateway]\nid = "van"\nstate_dir = "state"\n{pack}id = "battery"\n'
        f'{pack}id = "other"\nbaseline_ah = 117\nend_of_life_percent = 70\n'
    )
    with open_database(state) as db, transaction(db):
        db.execute("insert into ratings (battery, nominal_ah) values ('other', 115)")
    assert "6 of van.battery" in run("export", "--dataset", tmp_path / "out", "--config", config).stdout


def test_two_gateways_train_a_model_that_serves_a_third_pack(tmp_path):
    for seed, van in enumerate("ab"):
        record(tmp_path / van, seed, range(8), 8)
        run("export", "--dataset", tmp_path / van / "cells", "--state-dir", tmp_path / van / "state", "--gateway", van)
    settings = ("--method", "random-forest", "--set", "trees=30", "--set", "low_v=3.8")
    trained = run("train", tmp_path / "a/cells", tmp_path / "b/cells", *settings, "--out", tmp_path / "model")
    assert "too narrow to learn from" in trained.stderr
    assert json.loads((tmp_path / "model/card.json").read_text())["data"]["batteries"] == ["a.battery", "b.battery"]
    run("simulate", "--out", tmp_path / "log", "--charges", 4, "--soh-percent", 96, "--fade-per-year", 0, "--seed", 7)
    lines = run("replay", tmp_path / "log", *DESCRIBED, "--model", tmp_path / "model", "--json").stdout.splitlines()
    answers = [answer for line in lines for answer in (json.loads(line)["payload"] or {}).get("estimates", ())]
    figures = [answer["soh_percent"] for answer in answers if answer["estimator"] == "random-forest"]
    assert figures
    assert figures == pytest.approx([96] * len(figures), abs=3)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("delete from calibrations", [], "10 as no_calibration"),
        ("update ratings set chemistry = null", [], "needs the chemistry of 'battery'"),
        ("insert into ratings (battery, nominal_ah) values ('aux', 5)", [], "Choose with --battery: battery, aux"),
        ("select 1", ["--battery", "batery"], "Did you mean 'battery'?"),
        ("select 1", ["--within-days", 15], "at most 14"),
        ("select 1", ["--gateway", "../up"], "cannot name a battery"),
    ],
)
def test_refusals_write_nothing(state, tmp_path, change, options, message):
    with open_database(state) as db, transaction(db):
        db.execute(change)
    assert message in refused("export", "--dataset", tmp_path / "out", "--state-dir", state, *options)
    assert not (tmp_path / "out").exists()


def test_a_missing_record_is_not_created(tmp_path):
    assert "holds no database" in refused("export", "--dataset", tmp_path / "out", "--state-dir", tmp_path / "none")
    assert not list(tmp_path.iterdir())
