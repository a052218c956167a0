import csv
import gzip
from dataclasses import replace

import numpy as np
import pytest

from soh_gateway import Bundle, InputError
from soh_models.data.datasets import read_dataset
from soh_models.general.__main__ import main
from soh_models.general.library import GRID, curves_of, read_curves
from soh_models.general.network import fit
from soh_models.general.synthesis import Synthesiser
from soh_plugins.pack_curve.unseen import GeneralModel, Span, Unseen

# Simulated curves: the name, the kind, the chemistry and the volts.
CURVES = [
    ("graphite", "anode", "graphite", 0.09 + 0.6 * np.exp(-GRID / 0.02) + 0.14 * np.exp(-GRID / 0.2)),
    ("cobalt", "cathode", "LCO", 3.9 + 0.4 * GRID**2 - 0.5 * np.exp(-GRID / 0.02)),
    ("phosphate", "cathode", "LFP", 3.43 + 0.5 * GRID**80 - 0.5 * np.exp(-GRID / 0.01)),
    ("cell_a", "cell", "NMC", 3.3 + 0.9 * GRID),
    ("cell_b", "cell", "NMC", 3.3 + 0.9 * GRID**0.8),
]


@pytest.fixture
def table(tmp_path):
    with gzip.open(tmp_path / "ocv.csv.gz", "wt", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["cell", "kind", "chemistry", "soc", "voltage_v", "source", "licence", "direction", "state"])
        for *names, volts in CURVES:
            writer.writerows(
                [*names, *point, "simulated", "MIT", "charge", "new"] for point in zip(GRID, volts, strict=True)
            )
    return tmp_path / "ocv.csv.gz"


def test_a_model_rebuilt_without_a_cell_runs_from_its_folder(table, tmp_path):
    main([str(table), "--packs", "400", "--leave-out", "cell_b", "--out", str(tmp_path / "out")])
    assert Bundle.read(tmp_path / "out/nickel").card["data"]["curves"] == ["cell_a", "graphite", "verbrugge2017"]
    volts = Synthesiser(read_curves(table), "nickel", np.random.default_rng(1)).pack()
    found = GeneralModel.shipped("nmc", tmp_path / "out").unseen(Span(GRID[40:] * 80, volts[40:], 100, 0.1, True))
    assert isinstance(found, Unseen)
    assert abs(found.below_ah - 16) < 2 * found.below_sd_ah


def test_leaving_out_an_unknown_name_is_refused(table, tmp_path):
    with pytest.raises(InputError, match="no curve has 'cell_c'"):
        main([str(table), "--leave-out", "cell_c", "--out", str(tmp_path)])


@pytest.mark.parametrize(
    "content", [b"", b"cell,soc\n", gzip.compress(b"cell,soc\na,1\n", mtime=0), gzip.compress(b"a" * 99, mtime=0)[:-9]]
)
def test_a_file_that_is_no_table_of_curves_is_refused(content, tmp_path):
    (tmp_path / "bad").write_bytes(content)
    with pytest.raises(InputError):
        main([str(tmp_path / "bad"), "--packs", "100", "--out", str(tmp_path)])


def test_only_a_dataset_with_a_licence_gives_curves(simulated_cells):
    dataset = read_dataset(simulated_cells)
    assert all(3 < curve.volts[100] < 4.2 for curve in curves_of(replace(dataset, licence="MIT")))
    with pytest.raises(InputError, match="states no licence"):
        curves_of(replace(dataset, licence="none stated"))


def test_the_lowest_points_of_spans_to_full_are_spread_evenly(table):
    synthesiser = Synthesiser(read_curves(table), "nickel", np.random.default_rng(0))
    below, above = np.expm1(synthesiser.spans(np.array([synthesiser.pack() for _ in range(300)]))[1]).T
    counts = np.histogram((below / (1 + below + above))[above < 0.02 * (1 + below)], 4, (0, 0.8))[0]
    assert counts.max() < 1.2 * counts.min()


def test_the_network_learns_a_mean_and_a_standard_deviation():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(0, 1, (10_000, 2))
    network = fit(inputs, inputs[:, :1] + rng.normal(0, 0.05 + 0.2 * inputs[:, 1:]), rng)
    mean, log_sd = network.predict(np.array([[0.3, 0.2], [0.7, 0.8]])).T
    assert mean == pytest.approx([0.3, 0.7], abs=0.04)
    assert np.exp(log_sd) == pytest.approx([0.09, 0.21], rel=0.2)
