"""A database and a bundle of each format, which `fixtures/make.sh` made with the code of their time."""

import gzip
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from soh_gateway.api import bundle
from soh_gateway.store import state_dir as files
from soh_gateway.store.integrity import find_damage, tables
from support.cli import payloads, replay, run

FIXTURES = Path(__file__).parents[2] / "fixtures"
DERIVED = ("estimates", "checkpoints", "kept_checkpoints", "trend")


def contents(path):
    with closing(sqlite3.connect(path)) as db:
        return {table: db.execute(f"select * from {table} order by rowid").fetchall() for table in tables(db)}


@pytest.mark.parametrize("number", range(1, files.FORMAT + 1))
def test_a_database_opens_whole(rig, number):
    path = rig.state / files.DATABASE
    rig.state.mkdir()
    path.write_bytes(gzip.decompress((FIXTURES / f"database-{number}.db.gz").read_bytes()))
    before, (then,) = contents(path), json.loads((FIXTURES / f"database-{number}.json").read_text())["batteries"]
    assert rig.query("pragma user_version") == [(number,)]
    rig.config.write_text(rig.config.read_text().replace("nominal_ah = 100", "nominal_ah = 115"))
    (stopped,) = json.loads(run("status", "--json", "--config", rig.config).stdout)["batteries"]
    assert stopped["health"] == then["health"]

    rig.start()
    (now,) = rig.status()["batteries"]
    assert rig.problems() == {}
    assert now["charges"] == then["charges"] == 3
    assert now["health"]["soh_percent"] == pytest.approx(then["health"]["soh_percent"], abs=1)
    assert now["health"]["basis"]["kind"] == "calibrated"
    after = contents(path)
    for table in before.keys() - DERIVED:
        assert [new[: len(old)] for old, new in zip(before[table], after[table], strict=False)] == before[table], table
    rig.charge(0)
    assert len(rig.sent("session")) == 4
    rig.stop()
    assert rig.query("pragma page_size") == [(1024,)]
    assert (rig.query("pragma user_version"), find_damage(path)) == ([(files.FORMAT,)], None)


@pytest.mark.parametrize("number", range(1, bundle.FORMAT + 1))
def test_a_bundle_opens_whole(tmp_path, number):
    folder = FIXTURES / f"bundle-{number}"
    assert bundle.Bundle.read(folder).card["format"] == number
    run("simulate", "--out", tmp_path / "log", "--charges", 4, "--soh-percent", 90, "--fade-per-year", 0)
    messages = replay(
        tmp_path / "log", "--nominal-ah", 115, "--cells-in-series", 96, "--chemistry", "nmc", "--model", folder
    )
    estimates = [one for session in payloads(messages, "session") for one in session["estimates"]]
    by_model = [one["soh_percent"] for one in estimates if one["estimator"] == "random-forest"]
    assert by_model
    assert by_model == pytest.approx([90] * len(by_model), abs=4)
