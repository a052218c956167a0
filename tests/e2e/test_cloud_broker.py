"""The three ways in which AWS IoT Core differs from Mosquitto, put between the two by a proxy on loopback."""

import contextlib
import math
import socket
import subprocess
import threading
from dataclasses import replace

import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers

from soh_gateway.config.address import Address
from soh_gateway.mqtt.operator import OperatorClient
from support import fleets
from support.cli import payloads, run
from support.mosquitto import until

CONNACK, SUBSCRIBE = 2, 8


class CloudBroker:
    """It speaks MQTT 5 only. `a/#` does not match `a`, a SUBSCRIBE holds 8 filters at most, and sessions last 1 h."""

    def __init__(self, port):
        self._server, self._port, self.filters = socket.create_server(("127.0.0.1", 0)), port, set()
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                ends = self._server.accept()[0], socket.create_connection(("127.0.0.1", self._port))
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=self._carry, args=pair, daemon=True).start()

    def _carry(self, source, sink):
        with contextlib.suppress(OSError, IndexError), source, source.makefile("rb") as stream:
            while True:
                first, length = stream.read(1), stream.read(1)
                while length[-1] & 0x80:
                    length += stream.read(1)
                body = self._changed(first[0] >> 4, stream.read(VariableByteIntegers.decode(length)[0]))
                sink.sendall(first + VariableByteIntegers.encode(len(body)) + body)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def _changed(self, kind, body):
        if kind == CONNACK:
            properties = Properties(PacketTypes.CONNACK).unpack(body[2:])[0]
            properties.SessionExpiryInterval = 3600
            return body[:2] + properties.pack()
        if kind != SUBSCRIBE:
            return body
        rest, entries = body[3:], []
        while rest:
            end = 2 + int.from_bytes(rest[:2])
            name = rest[2:end].replace(b"/#", b"/+/#")
            entries.append(len(name).to_bytes(2) + name + rest[end : end + 1])
            self.filters.add(name.decode())
            rest = rest[end + 1 :]
        if len(entries) > 8:
            raise ConnectionError
        return body[:3] + b"".join(entries)

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()


@pytest.fixture
def cloud(broker):
    with contextlib.closing(CloudBroker(broker.start().port)) as cloud:
        yield cloud


def replies_to(levels, site, broker):
    """Starts the daemon, sends a command to each of these topics below `cmd`, and gives the ids of the replies."""
    messages = broker.subscribe()
    site.start()
    until(lambda: payloads(messages, "status"), "the daemon to connect")
    for level in (*levels, "/last"):
        broker.publish(f"soh/van/cmd{level}", {"id": f"c{level.replace('/', '-')}", "command": "dismiss"})
    until(lambda: "c-last" in [reply["id"] for reply in payloads(messages, "reply")], "the replies")
    return [reply["id"] for reply in payloads(messages, "reply")][:-1]


def test_a_depots_owner_hears_commands_and_all_its_gateways(site, broker, cloud):
    gateways = [f"charger-{number}" for number in range(20)]
    site.configure(f'url = "{cloud.url}"\n[depot]\ngateways = {gateways}')
    assert replies_to(["", "/a", "/a/b"], site, broker) == ["c", "c-a", "c-a-b"]
    assert cloud.filters > {f"soh/{name}/forward" for name in gateways}
    assert site.status()["broker"]["session_expiry_s"] == 3600


def test_elsewhere_each_command_comes_once_even_in_the_session_of_an_earlier_version(site, broker):
    session = ["-p", str(broker.start().port), "-V", "5", "-c", "-i", "soh-gateway-van", "-q", "1", "-E"]
    subprocess.run(["mosquitto_sub", "-h", "127.0.0.1", *session, "-t", "soh/van/cmd/#"], check=True)
    site.configure(f'url = "{broker.url}"')
    assert replies_to(["/a" * depth for depth in range(6)], site, broker) == ["c" + "-a" * depth for depth in range(6)]
    assert site.status()["broker"]["session_expiry_s"] is None


def test_a_broker_of_mqtt_3_is_not_taken_to_keep_a_session_for_ever(broker):
    address = Address.parse(broker.start().url)
    for version_5, expiry_s in ((True, math.inf), (False, None)):
        with contextlib.closing(OperatorClient(replace(address, try_version_5=version_5))) as client:
            assert client.session_expiry_s() == expiry_s


def test_the_operator_is_told_whether_a_command_waits_for_a_sleeping_vehicle(broker, cloud):
    topic, status = fleets.status("a", "offline")
    broker.publish(f"soh/{topic}", status, "-r")

    def told(url):
        return run("fleet", "--mqtt", url, "calibrate", "a", "traction", "--capacity-ah", 90, status=1).stderr

    assert "The broker keeps the command" in told(broker.url)
    assert "lost if the gateway is away for over 60 minutes" in told(cloud.url)
