"""Years of simulated daily charges: the size cap, and that nothing grows but the record."""

import os
from pathlib import Path

import numpy as np
import pytest

from soh_gateway.core.times import DAY_S
from soh_gateway.simulation.pack import Pack
from support.packs import START_S

DESCRIBED = 'cells_in_series = 96\nchemistry = "nmc"'
PACK = Pack(100, 96, soh_percent=99, fade_per_year=2)


def charges(count, step_s):
    """With the uneven times of a real bus, which pack worse."""
    rng = np.random.default_rng(0)
    for charge in PACK.life(count, START_S + 100, DAY_S, step_s, rng):
        charge.samples.time_s[:] += rng.uniform(0, 0.1, len(charge.samples))
        yield charge


def size_mb(rig):
    return rig.query("select page_count * page_size / 1e6 from pragma_page_count, pragma_page_size")[0][0]


def test_the_cap_thins_the_oldest_samples_and_keeps_results_and_calibrations(rig):
    rig.config.write_text(rig.config.read_text().replace('id = "van"', 'id = "van"\nmax_database_mb = 1'))
    rig.start()
    for number, charge in enumerate(charges(50, 5)):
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
    years, spent_s = [], []
    for day, charge in enumerate(charges(3650, 5), 1):
        rig.until(lambda: rig.call("is_quiet"))
        before_s = rig.call("working_s")
        status = rig.play(charge.samples, step_s=DAY_S)
        spent_s.append(rig.call("working_s") - before_s)
        if status["batteries"][0]["requests"]:
            assert rig.calibrate(f"test-{day}", charge.soh_percent)["ok"]
        if day % 365 == 0:
            rig.until(lambda: rig.call("is_quiet") and rig.status()["backlog"] == 0)
            memory_mib = int(Path(f"/proc/{rig.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20
            years.append(
                (memory_mib, len(list(Path(f"/proc/{rig.pid}/fd").iterdir())), 1000 * np.median(spent_s[-180:]))
            )
            print(
                "year {}: {:.1f} MiB, {} files, {:.0f} ms a charge, {:.0f} MB".format(
                    len(years), *years[-1], size_mb(rig)
                ),
                flush=True,
            )
    memory_mib, files, charge_ms = np.array(years).T
    assert memory_mib[-1] - memory_mib[1] < 5
    assert files[-1] <= files[0] + 1
    assert charge_ms[-1] < 1.5 * charge_ms[0]
    assert (len(rig.sent("session")), rig.problems()) == (3650, {})
    assert size_mb(rig) <= 256
    assert rig.sent("health")[-1]["soh_percent"] == pytest.approx(charge.soh_percent, abs=2)
