"""Whether the broker can be reached, and lets this gateway publish."""

import time
import uuid
from queue import Empty

from paho.mqtt.client import MQTTv5

from soh_gateway.config.address import Address
from soh_gateway.doctor.check import Check
from soh_gateway.messages.payloads import gateway_message
from soh_gateway.messages.topics import under_prefix
from soh_gateway.mqtt.link import Acknowledged, Connected, Link, encode

PATIENCE_S = 10.0
_FIXES = (
    ("cert_file", "Check cert_file and key_file in [mqtt]"),
    ("ca_file", "Set ca_file to the certificate of the broker's authority, and check the clock"),
    ("CERTIFICATE", "Set ca_file to the certificate of the broker's authority, and check the clock"),
    ("refused the connection", "Check username and password_file in [mqtt]"),
    ("TLS", "Check the scheme and the port of url: mqtt:// for plain, mqtts:// for TLS"),
    ("", "Check url in [mqtt], the network, and that the broker is running"),
)


def check_broker(address: Address, gateway: str) -> Check:
    """Publishes one `reply` with the id "doctor", under a client id of its own, so a running daemon stays connected."""
    message = gateway_message(gateway, "reply", time.time(), {"id": "doctor", "ok": True, "error": None})
    link = Link(address, f"soh-doctor-{uuid.uuid4().hex[:12]}", None, lambda: None)
    link.start()
    deadline_s, tells_refusals = time.monotonic() + PATIENCE_S, True
    try:
        # A broker that does not answer is tried again in the other version of MQTT. Any other error is final.
        while time.monotonic() < deadline_s and (not link.error or "version" in link.error):
            try:
                event = link.events.get(timeout=0.05)
            except Empty:
                continue
            if isinstance(event, Connected):
                tells_refusals = event.client.protocol == MQTTv5
                event.client.publish(under_prefix(message, address.prefix).topic, encode(message), qos=1)
            elif isinstance(event, Acknowledged):
                return _judge(address, gateway, event.refusal, tells_refusals=tells_refusals)
        error = link.error or f"no answer within {PATIENCE_S:g} s"
    finally:
        link.stop()
    return Check("broker", "fault", f"{address}: {error}", next(fix for sign, fix in _FIXES if sign in error))


def _judge(address: Address, gateway: str, refusal: str | None, *, tells_refusals: bool) -> Check:
    allow = f"Let this user write to {address.prefix}/{gateway}/# in the broker's access rules"
    if refusal:
        return Check("broker", "fault", f"{address} refuses to publish: {refusal}", allow)
    if not tells_refusals:
        return Check("broker", "warning", f"{address} speaks MQTT 3.1.1, which does not report a refusal", allow)
    return Check("broker", "ok", f"{address} is reachable, and accepts messages")
