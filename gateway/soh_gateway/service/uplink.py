"""The daemon's side of MQTT: the outbox and the status go out, and commands come in."""

from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Any

from soh_gateway.core.address import Address
from soh_gateway.core.messages import gateway_message
from soh_gateway.core.topics import topic
from soh_gateway.core.values import Message
from soh_gateway.mqtt.link import Link, Presence
from soh_gateway.mqtt.publisher import Publisher
from soh_gateway.service.clock import DataClock
from soh_gateway.service.gateway import Gateway

FAREWELL_S = 3.0


class Uplink:
    """Runs in the thread that writes. `bus_states` has the state of each battery's bus."""

    def __init__(
        self,
        gateway: Gateway,
        broker: Address,
        clock: DataClock,
        bus_states: Mapping[str, str],
        wake: Callable[[], None],
    ) -> None:
        self._gateway = gateway
        self._id = gateway.config.gateway
        self._clock = clock
        self._bus_states = bus_states
        self._wake = wake
        self._version = version("soh-gateway")
        presence = Presence(self._status_message("offline", None), topic(self._id, "cmd/#"))
        link = Link(broker, f"soh-gateway-{self._id}", presence, wake)
        self._publisher = Publisher(gateway.outbox, link, republish=True)
        link.start()

    def step(self, bus_states: Mapping[str, str]) -> None:
        """Sends what is waiting, and applies the commands that have come."""

        def online() -> Message:
            return self._status_message("online", self._clock.utc())

        if bus_states != self._bus_states:
            self._bus_states = bus_states
            self._publisher.send(online())
        for command in self._publisher.pump(online):
            if command.payload:  # an empty one is a retained command being cleared
                self._gateway.mqtt_command(command.topic, command.payload, self._clock.utc(), retained=command.retained)
                self._wake()
            command.acknowledge()

    def _status_message(self, state: str, time_s: float | None) -> Message:
        buses = self._bus_states if state == "online" else dict.fromkeys(self._bus_states)
        batteries = [
            {"battery": battery, "bus_alive": bus and bus == "alive", "bus": bus} for battery, bus in buses.items()
        ]
        fields = {"state": state, "version": self._version, "batteries": batteries}
        return gateway_message(self._id, "status", time_s, fields)

    def describe(self) -> dict[str, Any]:
        """The connection, for `status`."""
        publisher = self._publisher
        error = publisher.link.error or publisher.refusal
        return {"url": str(publisher.link.address), "connected": publisher.is_connected, "error": error}

    def fault(self) -> str | None:
        """What only a restart can mend: a thread that has ended or is stuck."""
        return None if self._publisher.link.is_alive() else "the MQTT thread has ended"

    def close(self) -> None:
        """Says goodbye to the broker."""
        publisher = self._publisher
        publisher.pump()
        if publisher.is_connected:
            publisher.send(self._status_message("offline", self._clock.utc()))
            publisher.settle(FAREWELL_S, at_most_s=FAREWELL_S)
        publisher.link.stop()
