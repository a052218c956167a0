import copy

import numpy as np
import pytest

from soh_gateway import Plugins
from soh_gateway.api.errors import InputError
from soh_gateway.api.samples import Samples
from soh_gateway.sources.logs import canlog
from soh_gateway.sources.logs.text_formats import candump_lines
from support.cli import run

KNOWN = Plugins().all("protocol")


def battery(name, bus="can0", start_s=0):
    values = {"voltage_v": 53 if name == "pylontech" else 380, "current_a": 10, "soc_pct": 50}
    samples = Samples(start_s + np.arange(20.0), {key: np.full(20, float(value)) for key, value in values.items()})
    return "".join(candump_lines(KNOWN[name].encode(samples), bus))


def chatter(count, bus="can0"):
    return "".join(f"({n / 100:.2f}) {bus} 7FE#{n % 256:02X}\n" for n in range(count))


def opened(tmp_path, text, bus=None, known=None):
    (tmp_path / "log").write_text(text)
    return canlog.open_log(tmp_path / "log", None, known or KNOWN.values(), bus)


def test_decode_says_which_protocol_it_recognised(tmp_path):
    (tmp_path / "log").write_text(chatter(50) + battery("leaf", "can1"))
    done = run("decode", tmp_path / "log")
    assert "recognised the protocol leaf on the bus can1" in done.stderr
    assert ",380,10,50," in done.stdout


def test_a_battery_that_wakes_late_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(canlog, "PROBE_FRAMES", 100)
    assert opened(tmp_path, chatter(999) + battery("leaf", start_s=10)).protocol.name == "leaf"
    assert {bus: len(frames) for bus, frames in canlog.probe(tmp_path / "log").items()} == {"can0": 100}


def test_of_two_batteries_the_other_is_named_and_can_be_chosen(tmp_path, caplog):
    text = battery("leaf") + battery("pylontech", "can1")
    assert opened(tmp_path, text).protocol.name == "leaf"
    assert "also on the bus can1 (pylontech). Choose with --bus" in caplog.text
    assert opened(tmp_path, text, "can1").protocol.name == "pylontech"
    with pytest.raises(InputError, match=r"no bus 'can2'\. Choose one of: can0, can1"):
        opened(tmp_path, text, "can2")


def test_an_unknown_or_ambiguous_log_gets_its_fix(tmp_path):
    with pytest.raises(InputError, match=r"no known protocol.*DBC file.*--protocol: .*leaf"):
        opened(tmp_path, chatter(50))
    twin = copy.copy(KNOWN["leaf"])
    twin.name = "twin"
    with pytest.raises(InputError, match=r"leaf and twin alike\. Choose with --protocol"):
        opened(tmp_path, battery("leaf"), known=[KNOWN["leaf"], twin])


def test_a_table_is_not_probed(tmp_path):
    (tmp_path / "table").write_text("timestamp,voltage_v,current_a\n2025-03-01T00:00:00Z,350,1\n")
    assert canlog.probe(tmp_path / "table") is None
