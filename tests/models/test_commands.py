"""`train` and `evaluate`, as a user runs them on simulated cells."""

import base64
import json
import re
import shutil
import sys

import numpy as np
import pytest

from soh_gateway import Bundle, Plugins
from soh_models.data.datasets import read_dataset
from soh_models.evaluation import report
from support.cli import refused, run

QUICK = ("--set", "trees=20", "--set", "low_v=3.7")


def test_the_same_seed_gives_the_same_bundle(simulated_cells, tmp_path):
    for name in "ab":
        options = ("--method", "random-forest", "--batteries", "cell1,cell2", "--seed", 3, "--out", tmp_path / name)
        trained = run("train", simulated_cells, *options, *QUICK)
        assert "reading battery 2 of 2" in trained.stderr and "narrow" not in trained.stderr
        assert "trained on SOH from 71.3 to 104.1 %" in trained.stdout
    bundle = Bundle.read(tmp_path / "a")
    assert bundle == Bundle.read(tmp_path / "b")
    assert (bundle.card["data"]["batteries"], bundle.card["settings"]["trees"]) == (["cell1", "cell2"], 20)


def test_each_battery_is_left_out_once(simulated_cells):
    options = ("--method", "random-forest", "--calibrate-every", 5, "--json")
    done = run("evaluate", simulated_cells, *options, *QUICK)
    result = json.loads(done.stdout)
    assert "split 6 of 6" in done.stderr
    assert (len(result["batteries"]), result["charges"], result["calibrations"]) == (6, 6 * 32, 6 * 8)
    assert result["mae_points"] < result["rmse_points"] < min(2, result["max_error_points"])
    assert min(result["answered"], result["coverage"]) > 0.8


def test_a_report_of_several_methods_stands_alone_and_keeps_text_as_text(simulated_cells, tmp_path):
    cells = shutil.copytree(simulated_cells, tmp_path / "cells")
    (cells / "cell3.csv.gz").rename(cells / "<b>$_$.csv.gz")
    (cells / "labels.csv").write_text((cells / "labels.csv").read_text().replace("cell3", "<b>$_$"))
    (cells / "dataset.toml").write_text('name = "<b>"\ncredit = "<b>"\nchemistry = "nmc"\nnominal_ah = 5')
    methods = ("--method", "random-forest,ic-peak", "--method", "ic-area", "--set", "ic-area.nonsense=<b>")
    settings = ("--set", "random-forest.trees=20", "--set", "random-forest.low_v=3.7")
    split = ("--train", "cell1,cell2", "--test", "<b>$_$")
    done = run("evaluate", cells, *methods, *settings, *split, "--report", tmp_path / "report.html")
    assert [line.split()[0] for line in done.stdout.splitlines()[1:4]] == ["method", "random-forest", "ic-peak"]
    page = (tmp_path / "report.html").read_text()
    assert "<b>" not in page
    assert "<h2>&lt;b&gt;$_$</h2>" in page
    assert "ic-area is left out" in page
    assert f"<td>{done.stdout.splitlines()[2].split()[3]}</td>" in page
    sources = re.findall(r'(?:src|href)="(.*?),(.*?)"', page)
    assert [(kind, base64.b64decode(data)[1:4]) for kind, data in sources] == [("data:image/png;base64", b"PNG")] * 2


def test_the_area_under_a_reported_curve_is_the_charge_taken_in(simulated_cells):
    life = read_dataset(simulated_cells, ["cell1"])
    curves = report.curves_over_life(life, Plugins().get("feature", report.FEATURE))
    for curve, example in ((curves[0], life.examples[0]), (curves[-1], life.examples[-1])):
        rows, within = example.charge.during, (report.VOLTS > 3.699) & (report.VOLTS < 3.901)
        taken_ah = np.ptp(rows["charge_ah"][(rows["voltage_v"] > 3.7) & (rows["voltage_v"] < 3.9)])
        assert curve.soh_percent == example.soh_percent
        assert np.trapezoid(curve.heights[within], report.VOLTS[within]) == pytest.approx(taken_ah / 5, rel=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--method", "random-forest,forest"], "there is no trainer 'forest'"),
        (["--train", "cell1", "--test", "cell1"], "in both --train and --test"),
        (["--train", "cell1", "--test", "cell9"], "has no battery 'cell9'"),
        (["--calibrate-every", 1], "from 2"),
        (["--set", "elm.nodes=3"], "a method that is not evaluated"),
        (["--report", "labels.csv"], "ends in .html"),
        (["--report", "no/such/folder.html"], "its folder must exist"),
    ],
)
def test_refusals(simulated_cells, options, message):
    assert message in refused("evaluate", simulated_cells, *options)


@pytest.mark.parametrize(
    ("command", "has_plugins"), [([], True), (["evaluate"], True), (["export"], False), (["dataset", "import"], False)]
)
def test_help_needs_no_numpy(command, has_plugins):
    imports = run("-X", "importtime", "-m", "soh_gateway", *command, "--help", program=sys.executable).stderr
    assert "pluggy" in imports
    assert ("soh_models.options" in imports) == has_plugins
    assert "numpy" not in imports
