"""The demo's fleet operator: an ordinary MQTT client that prints what it receives."""

import json
from queue import SimpleQueue
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from soh_gateway.api.formatting import describe_health
from soh_gateway.config.address import Address

PRINT_EVERY = 12  # charges


class Subscriber:
    """Subscribes to everything. `read` brings its attributes up to date."""

    def __init__(self, broker: Address) -> None:
        self.health: dict[str, Any] = {}
        self.sessions: list[dict[str, Any]] = []
        self.replies: set[str] = set()
        self._inbox: SimpleQueue[MQTTMessage] = SimpleQueue()
        self._is_printing = True
        subscribed: SimpleQueue[None] = SimpleQueue()
        self._client = Client(CallbackAPIVersion.VERSION2, "operator")
        self._client.on_connect = lambda client, *_: client.subscribe("soh/#", qos=1)
        self._client.on_subscribe = lambda *_: subscribed.put(None)
        self._client.on_message = lambda _client, _data, message: self._inbox.put(message)
        self._client.connect(broker.host, broker.port)
        self._client.loop_start()
        subscribed.get(timeout=30)

    def publish(self, topic: str, command: dict[str, Any]) -> None:
        """Sends a command."""
        self._client.publish(topic, json.dumps(command), qos=1)

    def read(self) -> None:
        """Prints what has arrived. Of the charges and their health, it prints only every so many."""
        while not self._inbox.empty():
            message = self._inbox.get()
            payload = json.loads(message.payload or "{}")
            if text := self._note(message.topic.split("/")[2:], payload):
                print(f"{(payload.get('time') or '')[:10]:10}  {message.topic.split('/', 2)[2]:31} {text}", flush=True)

    def _note(self, levels: list[str], payload: dict[str, Any]) -> str | None:
        match levels:
            case [_, "session"]:
                self._is_printing = len(self.sessions) % PRINT_EVERY == 0
                self.sessions.append(payload)
                answers = [f"{e['estimator']} {e['soh_percent']:.1f} %" for e in payload["estimates"]]
                answers += [f"{d['estimator']} declined ({d['code']})" for d in payload["declined"]]
                return f"{payload['charge_ah']:.1f} Ah: {', '.join(answers)}" if self._is_printing else None
            case [_, "health"]:
                self.health = payload
                return describe_health(payload) if self._is_printing else None
            case [_, "calibration", _]:
                return f"{payload['state']}: {payload['reason']}" if payload else "(cleared)"
            case ["cmd", *_]:
                self._is_printing = True
                return f"{payload['command']} {payload['capacity_ah']} Ah"
            case ["reply"]:
                self.replies.add(payload["id"])
                return "ok" if payload["ok"] else str(payload["error"])
        return None

    def close(self) -> None:
        """Disconnects."""
        self._client.disconnect()
        self._client.loop_stop()
