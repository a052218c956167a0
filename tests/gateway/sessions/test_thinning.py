import numpy as np
import pytest

from soh_gateway import Battery, Charge, Samples
from soh_gateway.sessions.detector import find_charges
from soh_gateway.sessions.thinning import thinned
from soh_gateway.simulation.pack import Pack
from soh_gateway.store import blobs
from support.packs import START_S

BATTERY = Battery("battery", 100.0, 96, "nmc")


@pytest.mark.parametrize("seed", range(3))
def test_each_level_is_smaller_and_keeps_the_ends_the_ampere_hours_and_the_gaps(seed):
    rows = next(Pack(100, 96).life(1, START_S, 0, 1, np.random.default_rng(seed))).samples
    (whole,) = find_charges(rows.take(np.abs(np.arange(len(rows)) - 900) > 50), BATTERY)
    charge = whole
    for level in (1, 2):
        size, charge = len(blobs.pack(charge.samples)), thinned(charge, level)
        assert len(blobs.pack(charge.samples)) < 0.7 * size
        assert (charge.start_s, charge.end_s, charge.charge_ah) == (whole.start_s, whole.end_s, whole.charge_ah)
        assert (np.diff(charge.samples.time_s) > 0).all()
        (gap,) = np.flatnonzero(charge.samples["gap"])
        assert np.diff(charge.samples.time_s)[gap - 1] == 102


def test_a_charge_of_two_rows_stays_as_it_is():
    columns = {"current_a": np.full(2, 10.0), "charge_ah": np.array([0, 10.1]), "gap": np.array([0, 3.0])}
    rows = thinned(Charge(Samples(np.array([0.1, 3600.2]), columns), 0, 1), 2).samples
    assert {name: rows[name].tolist() for name in columns} == {name: columns[name].tolist() for name in columns}
