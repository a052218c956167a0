"""The latest message of each retained topic. Topics are given without their prefix."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from soh_gateway.fleet import payloads
from soh_gateway.messages.payloads import Fields
from soh_gateway.messages.topics import is_id

FILTERS = ("+/status", "+/+/health", "+/+/calibration/+")


@dataclass
class Known:
    """One gateway's topics. `unreadable` has the cause for each that is not understood."""

    status: Fields | None = None
    healths: dict[str, Fields] = field(default_factory=dict)
    requests: dict[tuple[str, str], Fields] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)

    def buses(self, kind: str = "battery") -> dict[str, str | None]:
        """The state of the bus of each "battery" or "bay" that the status lists."""
        listed = self.status and self.status["batteries" if kind == "battery" else "bays"]
        return {entry[kind]: entry.get("bus") for entry in listed or ()}


class RetainedMessages:
    """`gateways` begins with those that are `expected`, so that one which was never heard of shows."""

    def __init__(self, expected: Iterable[str] = ()) -> None:
        self.gateways = {gateway: Known() for gateway in expected}
        self._heard: set[str] = set()

    def add(self, topic: str, payload: bytes) -> None:
        """Takes a message. Of two on one topic, the higher `seq` wins."""
        gateway, *levels = topic.split("/")
        if not all(map(is_id, (gateway, *levels))):
            return
        self._heard.add(topic)
        known = self.gateways.setdefault(gateway, Known())
        known.unreadable.pop(topic, None)
        try:
            match levels:
                case ["status"]:
                    known.status = payloads.read("status", payload, gateway=gateway) if payload else None
                case [battery, "health"] if payload:
                    health = payloads.read("health", payload, gateway=gateway, battery=battery)
                    known.healths[battery] = _later(known.healths.get(battery), health)
                case [battery, "health"]:
                    known.healths.pop(battery, None)
                case [battery, "calibration", name] if payload:
                    request = payloads.read("calibration", payload, gateway=gateway, battery=battery, request=name)
                    known.requests[battery, name] = _later(known.requests.get((battery, name)), request)
        except ValueError as error:
            known.unreadable[topic] = str(error)

    def missing(self) -> list[str]:
        """The topics that the messages so far point to, and that have not come."""
        return [topic for topic in self._implied() if topic not in self._heard]

    def _implied(self) -> Iterator[str]:
        for gateway, known in self.gateways.items():
            yield f"{gateway}/status"
            yield from (f"{gateway}/{battery}/health" for battery in known.buses())
            for battery, health in known.healths.items():
                yield from (f"{gateway}/{battery}/calibration/{name}" for name in health["pending_calibrations"] or ())


def _later(held: Fields | None, new: Fields) -> Fields:
    return held if held and (held["seq"] or 0) > (new["seq"] or 0) else new
