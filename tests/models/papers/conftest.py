from functools import cache

import pytest

from soh_gateway import Plugins, Training
from soh_models.data.datasets import read_dataset, subset

QUICK = {"random-forest": {"trees": "20"}} | {
    method: {"steps": "60", "width": "3"} for method in ("sbc-rbfnn", "lrelu-rbfnn", "sbc-ann", "blended")
}


@pytest.fixture(scope="session")
def cells(simulated_cells):
    return read_dataset(simulated_cells)


@pytest.fixture(scope="session")
def train(cells):
    """Trains a method on the first few simulated cells, from 3.62 V unless `low_v` is None."""
    plugins = Plugins()

    @cache
    def bundle(method, batteries=3, low_v=3.62, **settings):
        given = {name: str(value) for name, value in {"low_v": low_v, **settings}.items() if value is not None}
        dataset = subset(cells, [f"cell{number + 1}" for number in range(batteries)])
        training = Training(dataset, plugins, QUICK.get(method, {}) | given, 0, lambda text: None)
        return plugins.get("trainer", method).train(training)

    return bundle
