"""`models`, and the loop from a fleet's tests to a better figure for a pack that had none. All packs are simulated."""

import json
import shutil
import signal

import numpy as np
import pytest

from soh_gateway.api.times import DAY_S, iso
from soh_gateway.simulation.pack import Pack
from support.cli import refused, run
from support.packs import MODEL, START_S
from support.rig import Rig

DESCRIBED = 'cells_in_series = 96\nchemistry = "nmc"'


def life(rig, pack, seed, charges, every_days, *, tested):
    """Plays a pack's charges into a running gateway. Returns its true SOH at each."""
    rng, truth = np.random.default_rng(seed), []
    for number, charge in enumerate(pack.life(charges, START_S + 100, every_days * DAY_S, 10, rng)):
        rig.play(charge.samples, step_s=DAY_S)
        truth.append(charge.soh_percent)
        if tested:
            assert rig.calibrate(f"test-{number}", charge.soh_percent * rng.normal(1, 0.003), confirm=True)["ok"]
    return np.array(truth)


def models(rig, *arguments, **options):
    return run("models", *arguments, "--config", rig.config, **options).stdout


def in_use(rig):
    return [row["name"] for row in json.loads(models(rig, "--json")) if row["in_use"]]


def test_a_fleets_tests_make_a_model_that_lowers_the_error_on_a_pack_never_tested(rig, launcher, tmp_path):
    datasets = []
    for number, resistance in enumerate([0.95, 1.0, 1.05]):
        van = Rig(launcher, tmp_path / f"van-{number}")
        van.configure(battery=f"{DESCRIBED}\nmodels = []")
        van.start()
        try:
            life(van, Pack(100, 96, 100 - number, 9, resistance), number, 8, 130, tested=True)
        finally:
            van.stop()
        datasets.append(tmp_path / f"dataset-{number}")
        run("export", "--dataset", datasets[-1], "--gateway", f"van-{number}", "--config", van.config)
    run("train", *datasets, "--out", tmp_path / "fleet-1")

    rig.configure(battery=DESCRIBED)
    rig.start()
    truth = life(rig, Pack(100, 96, 88, 6, 1.02, soc_bias=0.95), 9, 8, 20, tested=False)[-1]
    before, pid = rig.sent("health")[-1], rig.pid
    told = models(rig, "install", tmp_path / "fleet-1")
    after = rig.sent("health")[-1]
    assert "of 8 stored charges" in told
    assert "its accuracy here is unknown" in told
    print(f"truth {truth:.1f}, before {before['soh_percent']}, after {after['soh_percent']}\n{told}")
    assert abs(after["soh_percent"] - truth) < min(1.5, abs(before["soh_percent"] - truth) / 2)
    assert after["interval_percent"][0] < truth < after["interval_percent"][1]
    assert (len(rig.sent("session")), rig.pid) == (8, pid)

    models(rig, "rollback")
    assert rig.sent("health")[-1]["soh_percent"] == before["soh_percent"]


@pytest.fixture
def tested(rig):
    """A running gateway whose pack the simulated model knows, with two charges and a test at each."""
    rig.configure(battery=f"{DESCRIBED}\nmodels = []")
    rig.start()
    for number in range(2):
        samples = Pack(100, 96).charge(90, (0.1, 0.98), 10, np.random.default_rng(number))
        samples.time_s[:] += START_S + 100 + number * 30 * DAY_S
        rig.play(samples, step_s=DAY_S)
        assert rig.calibrate(f"test-{number}", 90)["ok"]
    return rig


def test_installs_are_a_stack_that_lives_in_the_record(tested, tmp_path):
    first = shutil.copytree(MODEL, tmp_path / "first")
    told = models(tested, "install", first, "--dry-run")
    assert "answers 2 of 2 stored charges; the present models answer 0" in told
    assert f"test of {iso(START_S)[:10]}: " in told
    assert float(told.split("from the tests by ")[1].split()[0]) < 2
    assert tested.query("select * from installs") == []

    models(tested, "install", first)
    tested.stop()
    models(tested, "install", first.rename(tmp_path / "second"))
    shutil.rmtree(tmp_path / "second")
    assert in_use(tested) == ["second"]
    assert "Rolled back second" in models(tested, "rollback")
    assert "in use  first (installed " in models(tested)
    assert tested.query("select count(*) from estimates where estimator = 'random-forest' and soh_percent") == [(2,)]
    models(tested, "rollback")
    assert tested.query("select count(*) from bundles") == [(0,)]
    assert "no installed model" in refused("models", "rollback", "--config", tested.config)


def test_a_bundle_that_is_broken_or_of_no_use_is_refused(tested, tmp_path):
    bundle = shutil.copytree(MODEL, tmp_path / "bundle")
    (bundle / "card.json").write_text((MODEL / "card.json").read_text().replace('"nmc"', '"lfp"'))
    assert "answers none of the charges" in refused("models", "install", bundle, "--config", tested.config)
    (bundle / "model.onnx").write_bytes(b"cut short")
    assert "checksum" in refused("models", "install", bundle, "--force", "--config", tested.config)
    request = {"id": "m", "command": "models install", "batteries": ["traction"], "name": "x"}
    assert not tested.ask(request | {"attachment": [{"method": "x"}, {}]})["outcome"]["ok"]
    assert tested.query("select * from installs") == []


def test_a_kill_while_the_history_is_worked_out_again_is_made_good_at_the_next_start(tested):
    tested.stop()
    healths = len(tested.sent("health"))
    tested.start(kill_at=["delete from trend", 1e-5])
    assert "did not answer" in run("models", "install", MODEL, "--config", tested.config, status=1).stderr
    assert tested.wait() == -signal.SIGALRM
    tested.start()
    assert len(tested.sent("health")) == healths + 1
    assert tested.query("select count(*) from estimates where estimator = 'random-forest' and soh_percent") == [(2,)]
