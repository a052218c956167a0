"""Whatever the registry lists passes the kit, so a new built-in is checked without a line here."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from soh_gateway import Battery, Bundle, Plugins, Training, check_plugin, find_charges
from soh_models.data.datasets import read_dataset
from support.cli import ROOT
from support.solar import SolarBank

PLUGINS = Plugins()


@pytest.fixture(scope="module")
def trained(simulated_cells):
    """A method's estimator, trained on a few charges of simulated cells."""
    cells = read_dataset(simulated_cells, ["cell1", "cell2"])
    training = Training(replace(cells, examples=cells.examples[::3]), PLUGINS, {}, 0, lambda text: None)
    return cache(lambda method: PLUGINS.load_model(PLUGINS.get("trainer", method).train(training)))


def inputs(name):
    """The kit's own pack is not of LFP. The bank's first charge here follows the other two, and ends full."""
    if name not in ("running-count", "confirmed-ends"):
        return {}
    battery, ends = Battery("bank", 200.0, 16, "lfp"), PLUGINS.get("feature", "confirmed-ends")
    charges = find_charges(SolarBank().run(30, np.random.default_rng(0)), battery)
    empty, full = ([c for c in charges if len(ends.extract(c, battery, {})[end])] for end in ("empty", "full"))
    after = sum(charge.end_s < empty[0].end_s for charge in full)
    return {"battery": battery, "charges": [full[after], full[after - 1], empty[0]]}


@pytest.mark.parametrize(("kind", "name"), [(k, name) for k in ("protocol", "estimator") for name in PLUGINS.all(k)])
def test_protocols_and_estimators(kind, name):
    assert check_plugin(PLUGINS.get(kind, name), **inputs(name)) is None


@pytest.mark.parametrize("method", PLUGINS.all("trainer"))
def test_trained_models(trained, method):
    assert check_plugin(trained(method)) is None


def test_the_demos_model():
    assert check_plugin(PLUGINS.load_model(Bundle.read(ROOT / "tests/fixtures/simulated-model"))) is None


@pytest.mark.parametrize("name", PLUGINS.all("feature"))
def test_features_with_the_parameters_of_each_estimator_that_uses_them(trained, name):
    estimators = [*PLUGINS.all("estimator").values(), *map(trained, PLUGINS.all("trainer"))]
    for parameters in [estimator.parameters for estimator in estimators if estimator.feature == name] or [{}]:
        assert check_plugin(PLUGINS.get("feature", name), parameters=parameters, **inputs(name)) is None
