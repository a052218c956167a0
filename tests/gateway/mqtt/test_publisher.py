"""The link and the publisher in this process, for faults on the gateway's own side."""

import socket
import threading

from soh_gateway.api.values import Message
from soh_gateway.config.address import Address
from soh_gateway.mqtt import link
from soh_gateway.mqtt.publisher import Publisher
from soh_gateway.store.database import open_database
from soh_gateway.store.outbox import Outbox
from support.mosquitto import until


def test_a_database_that_cannot_be_written_neither_stops_nor_doubles_messages(tmp_path, broker):
    received = broker.start().subscribe()
    with open_database(tmp_path / "state") as db:
        outbox = Outbox(db)
        for number in range(25):
            outbox.add(Message("soh/van/test", {"number": number}))
        db.commit()
        db.execute("pragma query_only = on")
        publisher = Publisher(outbox, link.Link(Address.parse(broker.url), "van", None, lambda: None), republish=False)
        publisher.link.start()
        publisher.settle(60)
        assert outbox.backlog() == 25
        publisher.rewind()
        publisher.send(last := Message("soh/van/test", {"number": 25}))
        publisher.settle(60)
        db.execute("pragma query_only = off")
        publisher.deliver_all(60)
        publisher.link.stop()
    until(lambda: (last.topic, last.payload) in received)
    assert [payload["number"] for _, payload in received] == list(range(26))


def test_a_thread_that_hangs_in_the_resolver_is_noticed(monkeypatch, broker):
    freed = threading.Event()
    hanging = link.Link(Address.parse(broker.url), "van", None, lambda: None)
    assert not hanging.is_stuck()
    monkeypatch.setattr(link, "STUCK_S", 0.1)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: freed.wait() and [])
    hanging.start()
    until(hanging.is_stuck)
    assert hanging.is_alive()
    freed.set()
    hanging.stop()
