"""The bundles that come with the package."""

import os

import pytest

from soh_gateway import Bundle, Estimate, Plugins
from soh_models.data.datasets import read_dataset
from support.cli import payloads, replay, run

PLUGINS = Plugins()
SHIPPED = PLUGINS.all("model")


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "pack.csv"
    rows = (f"2024-01-01T00:{minute:02}:00Z,{350 + minute / 2},50\n" for minute in range(60))
    path.write_text("timestamp,voltage_v,current_a\n" + "".join(rows))
    return path, "--nominal-ah", 100, "--cells-in-series", 96


def models_in(session):
    """The decline's code, or None, for each estimator that is a bundle."""
    entries = session["declined"] + session["estimates"]
    return {e["estimator"]: e.get("code") for e in entries if e["estimator"].startswith(("any-window", "model"))}


def test_four_are_shipped():
    assert list(SHIPPED) == ["lfp102", "oxford", "tongji", "xjtu"]


@pytest.mark.parametrize("name", SHIPPED)
def test_each_is_small_licensed_and_credited(name):
    folder = SHIPPED[name].folder
    bundle, notice = Bundle.read(folder), (folder.parent / "NOTICE").read_text()
    assert sum(path.stat().st_size for path in folder.iterdir()) < 600_000
    assert f"\n{name}/\n" in notice
    assert bundle.card["data"]["licence"] in notice
    assert bundle.card["data"]["credit"].split(",")[0] in notice


@pytest.mark.parametrize(("name", "battery"), [("oxford", "Cell1"), ("tongji", "CY25-1_1-2"), ("lfp102", "Cell4")])
def test_each_still_knows_its_own_training_cells(real_data, name, battery):
    cells = read_dataset(real_data / "cells" / name, [battery])
    estimator, state = PLUGINS.load_model(Bundle.read(SHIPPED[name].folder)), {}
    for example in cells.examples[::10]:
        answer = PLUGINS.estimate(estimator, example.charge, cells.battery_type, state)
        assert isinstance(answer, Estimate)
        assert abs(answer.soh_percent - example.soh_percent) < 3 * answer.sd_points


def test_only_those_of_the_packs_chemistry_are_tried(log):
    (session,) = payloads(replay(*log, "--chemistry", "nmc"), "session")
    assert list(models_in(session)) == ["any-window:xjtu"]
    (session,) = payloads(replay(*log), "session")
    assert models_in(session) == {"any-window": "chemistry_unknown"}


def test_without_onnxruntime_a_replay_stops_only_for_a_named_model(log, tmp_path):
    (tmp_path / "onnxruntime.py").write_text("raise ImportError")
    without = os.environ | {"PYTHONPATH": str(tmp_path)}
    (session,) = payloads(replay(*log, "--chemistry", "nmc", env=without), "session")
    assert models_in(session) == {"model:xjtu": "model_unusable"}
    named = run("replay", *log, "--model", SHIPPED["xjtu"].folder, env=without, status=1)
    assert "needs onnxruntime" in named.stderr


@pytest.mark.parametrize(
    ("vehicle", "chemistry", "cells", "nominal_ah"), [("car06", "nmc", 91, 160), ("bus08", "lfp", 156, 645)]
)
def test_real_vehicles_with_other_cells_are_declined(real_data, vehicle, chemistry, cells, nominal_ah):
    described = ("--chemistry", chemistry, "--cells-in-series", cells, "--nominal-ah", nominal_ah)
    sessions = payloads(replay(real_data / "fleet" / f"{vehicle}.csv.gz", *described), "session")
    codes = [code for session in sessions for code in models_in(session).values()]
    assert "other_cell_type" in codes
    assert None not in codes


def test_a_real_charge_that_only_the_counter_covers_is_declined(real_data):
    log = real_data / "can" / "hyundai-kia" / "ioniq5-dc-charge-DERIVED.log"
    (session,) = payloads(replay(log, "--nominal-ah", 111.2, "--cells-in-series", 192, "--chemistry", "nmc"), "session")
    assert models_in(session) == {"any-window:xjtu": "gap_in_window"}
    assert [estimate["estimator"] for estimate in session["estimates"]] == ["coulomb", "self-alignment"]
