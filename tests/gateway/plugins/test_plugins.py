import json
import math
import os
import shutil
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest

from soh_gateway import Estimate, Estimator, Model, Plugins, hookimpl
from soh_gateway.config import load_config
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.pipeline.replay import Replay
from soh_gateway.plugins.supervisor import Guard
from soh_gateway.store.database import open_database
from support.cli import declined, refused, run
from support.packs import MODEL, daily_charges, write_config, write_table


def plugin(hook, item):
    return type("Plugin", (), {hook: staticmethod(hookimpl(lambda register: register(item)))})


def estimator(work):
    methods = {"name": "guest", "feature": "charge-over-soc", "estimate": lambda self, f, b, state: work(state)}
    return plugin("register_estimators", type("Guest", (Estimator,), methods)())


def sessions(folder, *extra, days=(0,), battery=""):
    config = load_config(write_config(folder, battery=battery))
    with open_database(config.state_dir) as db:
        gateway, messages = Gateway(db, config, Plugins(*extra)), []
        gateway.listener = messages.append
        Replay(gateway, None).play([daily_charges(days)])
    return [message.payload for message in messages if message.topic.endswith("/session")]


@pytest.mark.parametrize(
    "work",
    [
        lambda state: 1 / 0,
        lambda state: sys.exit(),
        lambda state: None,
        lambda state: Estimate(math.nan, 1, 0, ("soc",)),
        lambda state: Estimate(50, 0, 0, ("soc",)),
        lambda state: state.update(not_json={1}) or Estimate(50, 1, 0, ("soc",)),
    ],
    ids=["raises", "exits", "nothing", "nan", "certain", "state"],
)
def test_a_faulty_estimator_is_reported_and_the_others_go_on(tmp_path, work):
    (session,) = sessions(tmp_path, estimator(work))
    assert declined(session) == {"guest": "plugin_error"}
    assert session["soh_percent"] == pytest.approx(90, abs=0.1)


def test_a_plugin_that_hangs_is_left_behind_and_not_called_again():
    guard, release, calls = Guard(deadline_s=0.05), threading.Event(), []
    assert guard.call("slow", release.wait).code == "plugin_timeout"
    assert guard.call("slow", lambda: calls.append(1)).code == "plugin_timeout"
    assert calls == []
    release.set()


def test_an_estimators_state_survives_a_restart(tmp_path):
    counter = estimator(lambda state: state.update(n=state.get("n", 0) + 1) or Estimate(state["n"], 1, 0, ()))
    sessions(tmp_path, counter, days=(0, 1))
    assert sessions(tmp_path, counter, days=(2,))[0]["estimates"][-1]["soh_percent"] == 3


def test_an_observer_sees_every_message_and_cannot_change_one(tmp_path):
    topics = []
    on_message = staticmethod(hookimpl(lambda message: topics.append(message.topic) or message.payload.clear()))
    assert sessions(tmp_path, type("Observer", (), {"on_message": on_message}))[0]["charge_ah"] == 50
    assert [topic.split("/")[3] for topic in topics] == ["session", "health", "calibration"]


@pytest.mark.parametrize(("battery", "names"), [("", ["random-forest:shipped"]), ("models = []", [])])
def test_a_shipped_model_runs_unless_the_battery_names_its_own(tmp_path, battery, names):
    described = f'chemistry = "nmc"\n{battery}'
    (session,) = sessions(tmp_path, plugin("register_models", Model("shipped", MODEL)), battery=described)
    assert [name for name in declined(session) if name.startswith("random-forest")] == names


def test_a_damaged_bundle_stops_a_replay_but_not_the_gateway(tmp_path):
    shutil.copytree(MODEL, tmp_path / "model")
    (tmp_path / "model" / "model.onnx").write_bytes(b"cut short")
    (session,) = sessions(tmp_path, battery='models = ["model"]')
    assert (declined(session), len(session["estimates"])) == ({"model": "model_unusable"}, 1)
    table = write_table(tmp_path / "t.csv", daily_charges([0]))
    assert "does not match its checksum" in refused("replay", table, "--nominal-ah", 100, "--model", tmp_path / "model")


def test_a_built_in_keeps_its_name():
    plugins = Plugins(plugin("register_protocols", SimpleNamespace(name="leaf")))
    assert plugins.get("protocol", "leaf").soc_scale == "true"
    assert "that name is taken" in plugins.failures[0]


def test_plugins_are_listed_although_one_cannot_be_imported(tmp_path):
    (tmp_path / "broken-1.dist-info").mkdir()
    (tmp_path / "broken-1.dist-info" / "METADATA").write_text("Name: broken\nVersion: 1\n")
    (tmp_path / "broken-1.dist-info" / "entry_points.txt").write_text("[soh_gateway]\nbroken = not_there\n")
    done = run("plugins", "--json", env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert "broken:broken could not be loaded" in done.stderr
    listed = {row["name"] for row in json.loads(done.stdout)}
    assert listed >= {"leaf", "hyundai-kia", "ingo", "pylontech", "coulomb", "random-forest", "kalman"}


@pytest.mark.parametrize(
    ("arguments", "heavy"),
    [
        (["--help"], {"numpy", "onnxruntime"}),
        (["status", "--config", "config.toml"], {"numpy", "onnxruntime"}),
        (["replay", "t.csv", "--nominal-ah", "100", "--model", str(MODEL)], {"sklearn", "scipy", "skl2onnx", "onnx"}),
    ],
)
def test_commands_import_only_what_they_need(tmp_path, arguments, heavy):
    write_config(tmp_path)
    write_table(tmp_path / "t.csv", daily_charges([0]))
    command = [sys.executable, "-X", "importtime", "-m", "soh_gateway", *arguments]
    lines = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    assert "pluggy" in imported
    assert not imported & heavy
