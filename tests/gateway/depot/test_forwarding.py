import base64
import json
import random
import zlib

import numpy as np
import pytest

from soh_gateway import Charge, Samples
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.depot.forwarding import LAST_RETRY_S, Collector, ForwardedCharge, Forwarder, Forwards, pack, unpack
from soh_gateway.mqtt.connection import encode
from soh_gateway.store.backups import export_backup
from soh_gateway.store.clocks import next_clock, save_clock, set_utc_offset
from soh_gateway.store.database import open_database
from soh_gateway.store.incidents import add_incident
from soh_gateway.store.recovery import restore
from support.depots import Yard, gbt, vin, write_depot
from support.packs import START_S as T

MQTT = '[mqtt]\nurl = "mqtt://127.0.0.1"'
BAY = {"bay": 'protocol = "gbt27930"'}


class Network:
    """An owner and its gateways, with a broker that does as the test says."""

    def __init__(self, new_yard, names="ab"):
        self.owner = new_yard(vehicles=2, depot=f"gateways = {json.dumps(list(names))}", more=MQTT)
        self.yards = {name: new_yard(name, bays=BAY, depot='owner = "depot"', more=MQTT) for name in names}
        self.collector = Collector(self.owner.db, self.owner.config, self.owner.gateway.catch_up)
        self.forwarders = [Forwarder(yard.db, name, "depot") for name, yard in self.yards.items()]
        self.now_s = self.owner.now_s = T + 100 * DAY_S

    def published(self):
        messages = []
        for relay in (self.collector, *self.forwarders):
            relay.step(self.now_s)
        for yard in (self.owner, *self.yards.values()):
            unsent = yard.gateway.outbox.unsent_after(0, 1000)
            yard.gateway.outbox.mark_sent(seq for seq, _ in unsent)
            messages += [(message.topic, encode(message)) for _, message in unsent]
        return messages

    def deliver(self, messages):
        for topic, payload in messages:
            for relay in (self.collector, *self.forwarders):
                if topic in relay.topics:
                    relay.receive(topic, payload, self.now_s)

    def settle(self):
        while messages := self.published():
            self.deliver(messages)

    def waiting(self):
        return sum(len(Forwards(yard.db).undelivered("depot")) for yard in self.yards.values())


@pytest.mark.parametrize("seed", range(2))
def test_loss_repeats_and_disorder_leave_the_histories_of_a_single_gateway(new_yard, seed):
    network, alone, rng = Network(new_yard), new_yard(bays=BAY, vehicles=2), random.Random(seed)
    for day in range(12):
        frames = gbt(T + day * DAY_S, vin(day % 2), capacity_ah=95 - day / 4 - 10 * (day % 2), step_s=24)
        network.yards[rng.choice("ab")].hear("bay", frames)
        alone.hear("bay", frames)
    held = []
    while network.waiting():
        held += [message for message in network.published() for _ in range(rng.choice([0, 1, 2]))]
        rng.shuffle(held)
        network.deliver(held.pop() for _ in range(len(held) // 2))
        network.now_s += 600
    network.deliver(held)
    network.settle()
    for bus in ("bus-0", "bus-1"):
        assert len(network.owner.under(f"{bus}/session")) == 6
        assert network.owner.figures(bus) == alone.figures(bus)


def test_an_absent_owner_does_not_fill_the_outbox_and_gets_all_when_it_comes(new_yard):
    network = Network(new_yard, "a")
    for day in range(6):
        network.yards["a"].hear("bay", gbt(T + day * DAY_S, vin(0), seconds=300))
    for _ in range(30):
        network.published()
        network.now_s += LAST_RETRY_S
    assert network.yards["a"].db["outbox"].count <= 2
    assert "depot does not answer" in network.forwarders[0].error
    network.published()
    network.collector.greet()
    network.settle()
    assert (network.owner.owners(), network.waiting(), network.forwarders[0].error) == (["bus-0"] * 6, 0, None)


def test_the_owner_takes_an_assignment_before_the_charge_has_reached_it(new_yard):
    network = Network(new_yard)
    for name, start_s in (("a", T), ("a", T + 2400), ("b", T + 2400)):
        network.yards[name].hear("bay", gbt(start_s))
    assert "Send that to depot, which names a bay like a.bay" in network.yards["a"].assign("bus-1", bay="bay")
    assert network.owner.assign("bus-1", T + 2000, bay="a.bay") is None
    network.settle()
    assert network.owner.owners() == [None, "bus-1", None]
    assert len(network.owner.under("b.bay/session")) == 1


def test_a_wrong_clock_is_refused_or_mended_later(new_yard):
    network = Network(new_yard)
    early, late = network.yards.values()
    early.hear("bay", gbt(T - 300 * DAY_S, vin(0)))
    late.hear("bay", gbt(T + 300 * DAY_S, vin(0)))
    network.deliver(stale := network.published())
    network.settle()
    assert network.owner.owners() == ["bus-0"]
    assert "Check both" in network.forwarders[1].error
    set_utc_offset(early.db, early.clock, 302 * DAY_S, network.now_s)
    set_utc_offset(late.db, late.clock, -300 * DAY_S, network.now_s)
    network.now_s += LAST_RETRY_S
    network.settle()
    network.deliver(stale[:1])
    network.settle()
    health = network.owner.under("bus-0/health")[-1]
    assert (health["time"], health["session"][:2]) == (iso(T + 2 * DAY_S + 1800), "a.")
    assert network.owner.owners() == ["bus-0"] * 2


@pytest.mark.parametrize("fate", ["restored", "begun anew"])
def test_an_owner_that_has_lost_charges_gets_them_again(new_yard, tmp_path, fate):
    network = Network(new_yard, "a")
    for day in range(3):
        network.yards["a"].hear("bay", gbt(T + day * DAY_S, vin(0)))
        network.settle()
        if day == 0:
            export_backup(network.owner.config.state_dir, tmp_path / "export.db")
    path = write_depot(tmp_path / "new", vehicles=2, depot='gateways = ["a"]', more=MQTT)
    (state := path.with_name("state")).mkdir()
    if fate == "restored":
        restore(state, tmp_path / "export.db", "depot", network.now_s, replace=False)
    with open_database(state) as db:
        save_clock(db, next_clock(db, "another boot", 0, 0))
        before, owner = network.owner.figures("bus-0"), Yard(db, path)
        network.owner, network.collector = owner, Collector(db, owner.config, owner.gateway.catch_up)
        network.collector.greet()
        network.settle()
        assert (db["charges"].count, network.waiting(), owner.figures("bus-0")) == (3, 0, before)
        network.collector.greet()
        network.deliver(network.published())
        assert network.waiting() == 0


def test_what_was_delivered_under_an_earlier_id_is_not_sent_again(new_yard):
    network = Network(new_yard)
    network.yards["a"].hear("bay", gbt(T, vin(0)))
    network.settle()
    network.forwarders = [Forwarder(network.yards["a"].db, "b", "depot")]
    add_incident(network.owner.db, "database_damaged", "nothing is lost", T)
    network.collector.greet()
    network.settle()
    assert network.owner.owners() == ["bus-0"]


def squeezed(text):
    return base64.b64encode(zlib.compress(text.encode())).decode()


def test_a_malformed_charge_is_refused_and_stores_nothing(new_yard):
    network = Network(new_yard, "a")
    network.yards["a"].hear("bay", gbt(T, vin(0)))
    ((topic, payload),) = network.published()
    good = json.loads(payload)
    columns = json.loads(zlib.decompress(base64.b64decode(good["samples"])))
    rows = len(columns["gap"])
    bad_columns = [{"time_s": [-1] * rows}, {"current_a": [None] * rows}, {"gap": 7}, {"x": ["1"] * rows}, {"/": []}]
    changes = [
        *({key: value} for key in good.keys() - {"time"} for value in ([], "../#", -1, "\ud800")),
        *({"samples": squeezed(json.dumps(columns | change))} for change in bad_columns),
        *({"samples": squeezed(text)} for text in ("[" * 99_999, " " * 50_000_000, "{}")),
        *({"last_row": rows}, {"revision": 10**30}, {"until": good["from"]}, {"gateway": "b"}),
    ]
    network.deliver([(topic, b""), (topic, b"\xff"), *((topic, json.dumps(good | one).encode()) for one in changes)])
    assert network.owner.db["charges"].count == 0
    network.deliver(
        [("soh/depot/receipt/a", text) for text in (b"", b"[]", b'{"schema":1,"gateway":"depot","session":1}')]
    )
    network.deliver([(topic, payload)])
    network.settle()
    assert (network.owner.owners(), network.waiting()) == (["bus-0"], 0)


def test_the_longest_charge_fits_a_cloud_brokers_limit():
    time_s, noise = T + np.arange(0, 48 * 3600, 5.0), np.random.default_rng(0).normal(0, 1, (3, 48 * 720))
    columns = {"current_a": 5 + noise[0], "voltage_v": 400 + noise[1], "charge_ah": np.cumsum(5 + noise[0]) / 720}
    charge = Charge(Samples(time_s, columns | {"gap": 1.0 * (np.arange(len(time_s)) == 1001)}), 3, len(time_s) - 4)
    fields = pack(ForwardedCharge("s", 1, "bay", None, T, time_s[-1], charge))
    assert len(json.dumps(fields)) < 100_000
    got = unpack(fields).charge
    assert (got.start_s, got.end_s, got.samples["gap"].sum()) == (charge.start_s, charge.end_s, 1)
    assert got.charge_ah == pytest.approx(charge.charge_ah, abs=1e-4)
