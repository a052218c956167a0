"""The daemon's main loop: the one thread that writes. Other threads only fill queues."""

import contextlib
import json
import logging
from collections.abc import Mapping
from dataclasses import asdict
from queue import Empty, SimpleQueue
from typing import Any

from soh_gateway.core.interfaces import Protocol
from soh_gateway.core.sampler import Sampler
from soh_gateway.service.clock import DataClock
from soh_gateway.service.control import ControlServer
from soh_gateway.service.gateway import Gateway
from soh_gateway.service.recorder import Recorder
from soh_gateway.service.station import Bus, Station
from soh_gateway.service.uplink import Uplink
from soh_gateway.store.summary import summarise

STEP_S = 0.5
REVIEW_S = 3600

log = logging.getLogger(__name__)


class Daemon:
    """Call `step` and `wait` in turn, then `close`. `buses` and `protocols` have one for each battery."""

    def __init__(
        self, gateway: Gateway, clock: DataClock, buses: Mapping[str, Bus], protocols: Mapping[str, Protocol]
    ) -> None:
        self._gateway = gateway
        config = gateway.config
        self._clock = clock
        self._wakes: SimpleQueue[None] = SimpleQueue()  # unlike an Event, it is safe in a signal handler
        self._stations = {}
        for entry in config.batteries:
            protocol = protocols[entry.battery.id]
            recorder = Recorder(gateway.db, entry.battery, config.sessions, protocol, clock.row)
            self._stations[entry.battery.id] = Station(buses[entry.battery.id], Sampler(protocol), recorder)
        self._bus_states = self._read_bus_states()
        self._review_s: float | None = None
        self._control = ControlServer(config.state_dir, self.wake)
        self._uplink = Uplink(gateway, config.broker, clock, self._bus_states, self.wake) if config.broker else None

    def wake(self) -> None:
        """Ends `wait`. Any thread or signal handler may call this."""
        self._wakes.put(None)

    def wait(self, longest_s: float = STEP_S) -> None:
        """Sleeps until the next step is due."""
        with contextlib.suppress(Empty):
            self._wakes.get(timeout=longest_s)
            while True:
                self._wakes.get_nowait()

    def step(self) -> None:
        """Does all that is waiting."""
        gateway, clock = self._gateway, self._clock
        if redated := clock.follow_wall_clock():
            for analyst in gateway.analysts.values():
                analyst.history.distrust_checkpoint()
        # Each station reads the time before it drains its bus, so that it has all frames up to that time.
        ended = [station.step(clock.now()) for station in self._stations.values()]
        is_review = self._review_s is None or clock.now() >= self._review_s
        if any(ended) or redated or is_review:
            gateway.catch_up(clock.utc())
        if is_review:
            self._review_s = clock.now() + REVIEW_S
            gateway.review(clock.utc())
        while not self._control.requests.empty():
            request, answer = self._control.requests.get()
            answer.set_result(self._answer(request))
        self._note_bus_states()
        if self._uplink:
            self._uplink.step(self._bus_states)

    def _note_bus_states(self) -> None:
        before, self._bus_states = self._bus_states, self._read_bus_states()
        for battery, state in self._bus_states.items() - before.items():
            log.info("%s: the bus is %s", battery, "unusable" if state == "failed" else state)

    def _read_bus_states(self) -> dict[str, str]:
        return {battery: station.state(self._clock.now()) for battery, station in self._stations.items()}

    def _answer(self, request: Mapping[str, Any]) -> dict[str, Any]:
        """The status, after applying the request's command if it has one."""
        answer = {}
        if "command" in request:
            answer["outcome"] = asdict(self._gateway.command(json.dumps(request).encode(), self._clock.utc()))
        status = summarise(self._gateway.db.conn, self._stations)
        for entry, station in zip(status["batteries"], self._stations.values(), strict=True):
            entry.update(bus=station.describe(self._clock.now()), charge=station.recorder.under_way())
        if self._uplink:
            status["broker"] = self._uplink.describe()
        return {**answer, "status": {**status, "running": True}}

    def has_died(self) -> bool:
        """Whether the thread that keeps the connection has ended."""
        return self._uplink is not None and self._uplink.fault() is not None

    def close(self) -> None:
        """Saves a charge under way, to be resumed at the next start, and says goodbye to the broker."""
        self._control.close()
        for station in self._stations.values():
            station.step(self._clock.now())
            station.recorder.save()
        if self._uplink:
            self._uplink.close()
