"""The methods of Ma, Shu and Oji."""

import json
from dataclasses import replace

import numpy as np
import pytest

from soh_gateway import InputError, Plugins, Training
from soh_gateway.simulation.pack import Pack
from soh_gateway.store.snapshot import open_snapshot
from soh_models.papers.constant_voltage import grey_relational_grades
from soh_models.papers.learners import blinex_weights, fit_elm, fit_ib_elm, random_layer
from soh_models.papers.short_charge import renyi_entropy, select_by_entropy
from soh_models.papers.summary import outliers_so_far
from support.cli import declined, payloads, replay, run
from support.packs import write_table

BY_VOLTAGE = ("ib-elm", "elm", "mlp", "rbfnn", "svr", "rvm", "short-charge")
BY_SUMMARY = ("summary-elm", "summary-svr", "summary-rvm")
PACK_OPTIONS = ("--nominal-ah", 100, "--cells-in-series", 96, "--chemistry", "nmc")


def replay_a_pack(train, folder, methods, window=(0, 1), options=()):
    for method in methods:
        train(method, low_v=None, trials=10 if method == "short-charge" else None).write(folder / method)
    table = write_table(folder / "pack.csv", Pack(100, 96).charge(86, window, 15, np.random.default_rng(1)))
    models = [word for method in methods for word in ("--model", folder / method)]
    return replay(table, *PACK_OPTIONS, *models, *options)


def test_every_method_serves_a_pack(train, tmp_path):
    (session,) = payloads(replay_a_pack(train, tmp_path, BY_VOLTAGE + BY_SUMMARY), "session")
    answers = {estimate["estimator"]: estimate for estimate in session["estimates"]}
    assert declined(session) == {}
    assert [answers[method]["soh_percent"] for method in BY_VOLTAGE] == pytest.approx([86] * 7, abs=3)
    assert all(low < 86 < high for low, high in (answers[method]["interval_percent"] for method in BY_SUMMARY))


def test_a_partial_charge_does_not_pass_for_a_faded_pack(train, tmp_path):
    (session,) = payloads(replay_a_pack(train, tmp_path, ["ib-elm"], window=(0.15, 1)), "session")
    assert declined(session) == {"ib-elm": "not_from_empty"}


def test_a_summary_model_is_no_check_on_the_soc(train, tmp_path):
    replay_a_pack(train, tmp_path, ["summary-elm"], options=("--state-dir", tmp_path / "state"))
    with open_snapshot(tmp_path / "state") as db:
        assert db.execute("select evidence from estimates where estimator = 'summary-elm'").fetchall() == [('["soc"]',)]


def test_a_summary_model_needs_soc(cells):
    def without_soc(charge):
        return replace(charge, samples=charge.samples.with_columns(soc_pct=np.full(len(charge.samples), np.nan)))

    dataset = replace(cells, examples=[replace(e, charge=without_soc(e.charge)) for e in cells.examples[:20]])
    with pytest.raises(InputError, match="20 were left out: no_soc"):
        Plugins().get("trainer", "summary-svr").train(Training(dataset, Plugins(), {}, 0, print))


def test_the_blinex_weights_are_the_slope_of_the_loss():
    def loss(errors):
        return 1 - 1 / (1 + 2 * (np.exp(3 * errors**2) - 3 * errors**2 - 1))

    errors = np.array([-1.5, -0.3, 0.1, 0.8])
    slope = (loss(errors + 1e-6) - loss(errors - 1e-6)) / 2e-6
    assert 2 * 3 * 2 * blinex_weights(errors, 3, 2) * errors == pytest.approx(slope, rel=1e-5)
    assert blinex_weights(np.array([1e3]), 100, 2) == pytest.approx(0)


def test_wild_labels_ruin_least_squares_but_not_the_blinex_loss():
    vectors = np.random.default_rng(0).normal(size=(200, 2))
    truth = 85 + vectors @ [6, -2]
    labels = truth + np.random.default_rng(1).uniform(-2, 2, 200) + 150 * (np.arange(200) % 20 == 0)
    hidden = random_layer(vectors, 10, 0.25, "sigmoid", 0)
    assert np.abs(fit_elm(hidden, vectors, labels, 1e-5).predict(vectors) - truth).mean() > 5
    assert np.abs(fit_ib_elm(hidden, vectors, labels, 1e-5, 100, 2).predict(vectors) - truth).mean() < 0.3


def test_grey_relational_grades():
    grades = grey_relational_grades(np.array([[10.0, 3], [20, 2], [30, 1]]), np.array([1.0, 2, 3]))
    assert grades == pytest.approx([1, (1 / 3 + 1 + 1 / 3) / 3])


def test_only_the_best_graded_features_are_kept(train):
    card = train("elm", low_v=None, keep=1).card
    grades = card["grey_relational_grades"]
    assert card["feature"]["parameters"]["elements"] == [max(grades, key=grades.get)] == ["peak_time_s"]


def test_selection_by_entropy_finds_the_rare_points():
    points = np.r_[np.random.default_rng(0).normal(0, 0.1, 40), 5, 5, 5, -5, -5, -5][:, None]
    chosen = select_by_entropy(points, 4, 0)
    assert (chosen.min(), chosen.max()) == (-5, 5)
    assert renyi_entropy(chosen) > renyi_entropy(points[:4])


def test_an_outlier_is_judged_by_the_past_alone():
    labels = 90 + np.random.default_rng(0).normal(0, 1, 200) - 12 * (np.arange(200) == 50)
    wild = outliers_so_far(labels)
    assert wild[50]
    assert wild.mean() < 0.1
    assert outliers_so_far(labels[:80]).tolist() == wild[:80].tolist()


def test_the_robust_loss_wins_on_real_cells(real_data):
    options = ("--method", "ib-elm,elm", "--train", "B0006", "--test", "B0007", "--label-noise", "ma", "--json")
    results = json.loads(run("evaluate", real_data / "cells" / "nasa", *options).stdout)["methods"]
    assert results["ib-elm"]["answered"] >= 0.95
    assert results["ib-elm"]["rmse_points"] < min(1.91, results["elm"]["rmse_points"])
