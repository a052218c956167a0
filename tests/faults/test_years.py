"""Years of simulated daily charges: the size cap, and that nothing grows but the record."""

import numpy as np
import pytest

from soh_gateway.api.times import DAY_S
from support.years import DESCRIBED, Day, charges, live_days


def size_mb(rig):
    return rig.query("select page_count * page_size / 1e6 from pragma_page_count, pragma_page_size")[0][0]


def test_the_cap_thins_the_oldest_samples_and_keeps_results_and_calibrations(rig):
    rig.config.write_text(rig.config.read_text().replace('id = "van"', 'id = "van"\nmax_database_mb = 1'))
    rig.start()
    for number, charge in enumerate(charges(rig, 50)):
        rig.play(charge.samples, step_s=DAY_S)
        if number == 0:
            assert rig.calibrate("first", charge.soh_percent)["ok"]
    rig.status()
    assert size_mb(rig) <= 1
    levels = [level for (level,) in rig.query("select thinned from samples where charge order by charge")]
    assert len(levels) == len(rig.sent("session")) == 50
    assert levels[15:] == sorted(levels[15:], reverse=True)
    assert levels[15] > levels[-1]
    assert rig.query("select count(*) from calibrations") == [(1,)]

    sql = "select soh_percent from estimates where estimator = 'coulomb' order by charge"
    before, health = np.ravel(rig.query(sql)), rig.sent("health")[-1]
    rig.stop()
    rig.config.write_text(
        rig.config.read_text().replace("nominal_ah = 100", "nominal_ah = 100\nend_of_life_percent = 70")
    )
    rig.start()
    assert rig.sent("health")[-1]["seq"] > health["seq"]
    assert np.ravel(rig.query(sql)) == pytest.approx(before, abs=0.2)
    assert rig.sent("health")[-1]["soh_percent"] == pytest.approx(health["soh_percent"], abs=0.1)


@pytest.mark.slow
@pytest.mark.timeout(4 * 3600)
def test_ten_years_leave_memory_files_and_time_flat(rig, broker):
    rig.configure(f'[mqtt]\nurl = "{broker.start().url}"', DESCRIBED)
    rig.start()
    days = []
    for day in live_days(rig, broker.subscribe("soh/+/+/session"), 3650):
        days.append(day)
        if len(days) == 30 or len(days) % 365 == 0:
            print(
                len(days), Day(*np.median(days[-30:], axis=0).round(3).tolist()), f"{size_mb(rig):.0f} MB", flush=True
            )
    first, second, last = (Day(*np.median(part, axis=0)) for part in (days[:365], days[365:730], days[-365:]))
    assert last.memory_mib - second.memory_mib < 5
    assert last.files <= first.files
    assert last.cpu_s < 1.5 * first.cpu_s
    assert (len(rig.sent("session")), rig.problems()) == (3650, {})
    assert size_mb(rig) <= 256
    assert rig.sent("health")[-1]["soh_percent"] == pytest.approx(days[-1].soh_percent, abs=2)
