from functools import partial

import pytest

from soh_gateway import Plugins
from support.cli import ROOT


@pytest.mark.usefixtures("real_data")
def test_ekf_beats_the_baselines_on_real_taxis(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.reproduce import trackers

    taxis = trackers.taxis()
    ekf = trackers.score(partial(trackers.tracked, Plugins().get("tracker", "ekf")), taxis)
    for task, baseline in (trackers.NEXT, trackers.repeated), (trackers.REMAINDER, trackers.straight_line):
        mape, answered, coverage = ekf[task].mean(axis=1)
        assert mape < trackers.score(baseline, taxis)[task][0].mean()
        assert answered >= 0.95
        assert coverage >= 0.85
