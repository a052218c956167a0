"""Plugins and bundles that fail in every way, in the daemon's own process."""

import shutil
import signal

import pytest

from support.cli import declined
from support.packs import MODEL
from support.rig import DiedError, short_charge

SEGFAULT = "ctypes.string_at(0)"
ESTIMATOR = """
class Guest(Estimator):
    name, feature = "guest", "charge-over-soc"
    def estimate(self, features, battery, state):
        return {}
@hookimpl
def register_estimators(register):
    register(Guest())
"""
PROTOCOL = """
class Flaky(Decoder):
    def __init__(self, real):
        self.real = real
    def decode(self, frames):
        return 1 / 0 if os.path.exists(__file__ + ".fails") else self.real.decode(frames)
@hookimpl
def register_protocols(register):
    real = __import__("soh_plugins.protocols.leaf", fromlist=["PLUGINS"]).PLUGINS[0]
    kind = {"name": "guest", "can_ids": real.can_ids, "decoder": lambda self: Flaky(real.decoder())}
    register(type("Guest", (Protocol,), kind)())
"""


def assert_the_others_answered(rig, count=1):
    sessions = rig.until(lambda: len(rig.sent("session")) == count and rig.sent("session"), "the charges")
    assert [one["soh_percent"] for one in sessions] == pytest.approx([90] * count, abs=0.5)
    return sessions


def restarts_until_it_stays_up(rig, then):
    for restarts in range(5):
        try:
            rig.start()
            then()
            return restarts
        except DiedError:
            assert rig.wait() == -signal.SIGSEGV
    raise AssertionError("a crash loop")


@pytest.mark.parametrize("source", ["import not_there", "raise SystemExit", "time.sleep(999)", SEGFAULT])
def test_a_plugin_that_cannot_be_imported_is_left_out(rig, source):
    rig.install_plugin(source)
    if "sleep" in source:
        rig.start(loading_s=0.2)
    else:
        assert restarts_until_it_stays_up(rig, lambda: None) == 2 * (source == SEGFAULT)
    rig.charge(0)
    assert_the_others_answered(rig)
    assert any("guest:guest could not be loaded" in text for text in rig.alerts("plugin_failed"))


@pytest.mark.parametrize("answer", ["1 / 0", "'eighty'", "Estimate(float('nan'), 1, 0, ())"])
def test_an_estimator_that_raises_or_talks_nonsense_is_declined(rig, answer):
    rig.install_plugin(ESTIMATOR.format(answer))
    rig.start()
    rig.charge(0)
    assert declined(assert_the_others_answered(rig)[0])["guest"] == "plugin_error"


def test_an_estimator_that_crashes_the_process_is_set_aside_until_the_next_boot(rig):
    rig.install_plugin(ESTIMATOR.format(SEGFAULT))
    assert restarts_until_it_stays_up(rig, lambda: rig.times[1] or rig.charge(0)) == 2
    rig.charge(1)
    assert [declined(one)["guest"] for one in assert_the_others_answered(rig, 2)] == ["plugin_set_aside"] * 2
    assert "guest is set aside" in rig.problems()["plugin_failed"]
    rig.stop()
    rig.reboot()
    rig.start()
    assert rig.problems() == {}


def test_the_bus_is_recorded_and_a_stop_is_heeded_while_an_estimator_hangs(rig):
    rig.configure("[sessions]\nend_after_s = 8")
    rig.install_plugin(ESTIMATOR.format("open(__file__ + '.called', 'w') and time.sleep(999)"))
    rig.start(deadline_s=999)
    rig.send(short_charge(0))
    rig.until((rig.folder / "plugins" / "guest.py.called").exists)
    rig.call("execute", "world.blocks.clear()")
    rig.send(short_charge(1).take(slice(500)), step_s=86_400, then_s=0)
    rig.call("advance")
    rig.until(lambda: rig.status()["batteries"][0]["charge"], "the next charge to be seen")
    assert rig.sent("session") == []
    rig.stop()
    assert rig.query("select count(*) from charges") == [(1,)]


def test_an_estimator_that_hangs_is_left_behind(rig):
    rig.install_plugin(ESTIMATOR.format("time.sleep(999)"))
    rig.start(guest_deadline_s=0.2)
    rig.charge(0, 1)
    assert [declined(one)["guest"] for one in assert_the_others_answered(rig, 2)] == ["plugin_timeout"] * 2
    assert "guest gave no answer within 0.2 s" in rig.log()
    assert "guest hangs" in rig.problems()["plugin_failed"]


def test_frames_on_which_a_decoder_fails_are_a_gap(rig):
    rig.configure(protocol="guest")
    rig.install_plugin(PROTOCOL)
    rig.start()
    samples, switch = short_charge(0), rig.folder / "plugins" / "guest.py.fails"
    rig.play(samples.take(slice(400)), then_s=0)
    switch.touch()
    rig.play(samples.take(slice(400, 420)), then_s=0)
    assert "the guest decoder fails" in rig.problems()["plugin_failed"]
    switch.unlink()
    rig.play(samples.take(slice(420, None)))
    assert assert_the_others_answered(rig)[0]["gaps"] == 1


def test_charges_are_kept_while_the_trackers_plugin_is_broken(rig):
    rig.configure(battery='tracker = "guest"')
    rig.install_plugin("import not_there")
    rig.start()
    rig.charge(0)
    assert_the_others_answered(rig)
    assert rig.sent("health")[-1]["soh_percent"] is None
    rig.stop()
    rig.configure()
    rig.start()
    assert rig.sent("health")[-1]["soh_percent"] == pytest.approx(90, abs=1)


def test_a_corrupt_bundle_is_declined_and_told_of_once(rig):
    shutil.copytree(MODEL, rig.folder / "model")
    (rig.folder / "model" / "model.onnx").write_bytes(b"cut short")
    rig.configure(battery='models = ["model"]')
    for day in (0, 1):
        rig.start()
        rig.charge(day)
        rig.stop()
    assert [declined(one) for one in rig.sent("session")] == [{"model": "model_unusable"}] * 2
    (alert,) = rig.alerts("plugin_failed")
    assert "does not match its checksum" in alert
