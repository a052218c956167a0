"""The daemon's main loop: the one thread that writes. Other threads only fill queues."""

import contextlib
import logging
import math
from collections.abc import Mapping
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from soh_gateway.api.interfaces import Protocol
from soh_gateway.can.polling import Poller
from soh_gateway.daemon.clock import DataClock
from soh_gateway.daemon.control_requests import ControlRequests
from soh_gateway.daemon.depot_learning import DepotLearning
from soh_gateway.daemon.faults import Faults, Problem
from soh_gateway.daemon.maintenance import Maintenance
from soh_gateway.daemon.memory import release_freed
from soh_gateway.daemon.mqtt_session import MqttSession
from soh_gateway.daemon.summaries import Summaries
from soh_gateway.daemon.write_retry import RETRY_S, WriteRetry
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.pipeline.ingest import Bus, Ingest
from soh_gateway.pipeline.recorder import STEP_S, Recorder
from soh_gateway.pipeline.rollout import Rollout
from soh_gateway.pipeline.steps import Stepper, Steps
from soh_gateway.store.clocks import save_clock

REVIEW_S = 3600
GUIDE_S = 30  # how often the next step of a requested test is looked at

log = logging.getLogger(__name__)


class MainLoop:
    """Serves the buses, the analysis, the control socket and the broker in turn. None of them calls back into it.

    Call `step` and `wait` in turn, then `close`. `buses` and `protocols` have an entry for each bus that is read.
    """

    def __init__(
        self,
        gateway: Gateway,
        clock: DataClock,
        buses: Mapping[str, Bus],
        protocols: Mapping[str, Protocol],
        maintenance: Maintenance | None = None,
        pollers: Mapping[str, Poller] = {},
        disk_retry_s: float = RETRY_S,
    ) -> None:
        self._gateway = gateway
        config = gateway.config
        self._clock = clock
        self._maintenance = maintenance
        self._wakes: SimpleQueue[None] = SimpleQueue()  # unlike an Event, it is safe in a signal handler
        self._disk = WriteRetry(gateway.db, config.state_dir, disk_retry_s)
        self._disk.attempt(partial(save_clock, gateway.db, clock.row))
        self._ingests: dict[str, Ingest] = {}
        for name, protocol in protocols.items():
            recorder = Recorder(gateway.db, config.bus(name).battery, config.sessions, protocol, clock.row)
            self._ingests[name] = Ingest(buses[name], protocol, recorder, gateway.guard, pollers.get(name))
        bays = [entry.battery.id for entry in config.bays]
        self._faults = Faults(gateway.db, config.gateway, self._ingests or gateway.updaters, bays)
        idle_s = [entry.poll.idle_after_s for entry in config.batteries if entry.poll]
        # A poller must learn of the current before it takes the pack for idle.
        self._step_s = min(STEP_S, config.sessions.end_after_s / 8, min(idle_s, default=math.inf) / 4)
        self._bus_states = self._read_bus_states()
        self._analysis, self._review_s, self._guide_s = Stepper(), -math.inf, -math.inf
        self._outage: list[tuple[str, str, float]] | None = None  # its alert, until the outbox has taken it
        self._control = ControlRequests(gateway, clock, self._disk, self._status, self.wake)
        self._rollout, self._summaries = Rollout(gateway), Summaries(gateway)
        self._depot_learning = DepotLearning(gateway, self._rollout.bundles)
        self._may_learn = True  # whether a summary or a bundle has changed since the depot last had nothing to do
        self._mqtt_session = (
            MqttSession(gateway, config.broker, clock, self._bus_states, self.wake, self._rollout)
            if config.broker
            else None
        )

    def wake(self) -> None:
        """Ends `wait`. Any thread or signal handler may call this."""
        self._wakes.put(None)

    @property
    def is_busy(self) -> bool:
        """Whether an analysis is due or under way. What could change its input waits: commands, clocks and thinning."""
        return self._analysis.steps is not None or (self._gateway.has_news and not self._disk.fault)

    def wait(self, longest_s: float = STEP_S) -> None:
        """Sleeps until the next step is due."""
        with contextlib.suppress(Empty):
            self._wakes.get(timeout=0 if self.is_busy else min(longest_s, self._step_s))
            while True:
                self._wakes.get_nowait()

    def step(self) -> None:
        """Does what is waiting, and one slice of the analysis."""
        if self._disk.retry(self._write_held):
            self._control.listen()
        if self._analysis.steps is None and self._disk.attempt(self._follow_clock):
            self._analysis.steps = self._analyse()
        self._record()
        self._disk.tolerate(self._analysis.advance)
        self._control.serve(is_busy=self.is_busy)
        self._note_bus_states()
        if self._mqtt_session:
            problems = self._described_problems()
            self._disk.tolerate(partial(self._mqtt_session.step, self._bus_states, problems, is_busy=self.is_busy))
        if not self.is_busy:
            self._disk.attempt(self._maintain)
        if self._disk.fault and self._outage is None:
            self._outage = [("storage_failed", self._disk.fault, self._clock.utc())]
            for message in self._faults.messages(*self._outage[0]):
                if self._mqtt_session:
                    self._mqtt_session.send_now(message)

    def _record(self) -> None:
        for ingest in self._ingests.values():
            # It reads the time before it drains its bus, so that it has all frames up to that time.
            if ingest.step(self._clock.now()):
                self._gateway.has_news |= ingest.recorder.has_events
                if not self._disk.attempt(ingest.recorder.save):
                    ingest.recorder.limit_memory()

    def _follow_clock(self) -> None:
        if self._clock.follow_wall_clock():
            self._gateway.has_news, self._review_s = True, -math.inf
        self._gateway.trust_dates(not self._clock.has_leapt())

    def _analyse(self) -> Steps[None]:
        gateway, clock = self._gateway, self._clock
        if self._disk.fault:  # recording has just failed
            return
        self._faults.post_new(self._problems(), clock.utc())
        if is_review := clock.now() >= self._review_s:
            self._review_s = clock.now() + REVIEW_S
        self._rollout.bundles.follow_configuration(clock.utc())
        if gateway.has_news or is_review:
            yield from gateway.analysis(clock.utc(), review=is_review)
            self._rollout.bundles.report_installs(clock.utc())
            self._summaries.note_analysis()
            release_freed()
            self._guide_s, self._may_learn = -math.inf, True
            self.wake()
        elif (yield from self._serve_types(clock.utc())):
            release_freed()
            self.wake()
        if clock.now() >= self._guide_s and not gateway.has_news:
            self._guide_s = clock.now() + GUIDE_S
            gateway.guide({name: ingest.recorder for name, ingest in self._ingests.items()}, clock.utc())
        yield from gateway.announcements()

    def _serve_types(self, now_s: float) -> Steps[bool]:
        """Does one piece of the work for pack types, so that commands get their turn. Returns whether there was any."""
        if (yield from self._rollout.steps(now_s)) or (yield from self._summaries.steps(now_s)):
            self._may_learn = True
        elif self._may_learn:
            self._may_learn = yield from self._depot_learning.steps(self._summaries.latest, now_s)
        return self._may_learn

    def _maintain(self) -> None:
        if self._maintenance and self._maintenance.step():
            self.wake()

    def _write_held(self) -> None:
        """Writes what was held in memory while the disk had failed."""
        save_clock(self._gateway.db, self._clock.row)
        if self._outage:
            self._faults.post(*self._outage[0])
            self._outage.clear()
        for ingest in self._ingests.values():
            ingest.recorder.save()
        lost = sum(ingest.recorder.lost for ingest in self._ingests.values())
        text = f"Since the start, {lost} charges have not fitted in memory" if lost else "No charge was lost"
        self._faults.post("storage_recovered", f"the database can be written again. {text}", self._clock.utc())
        self._outage, self._gateway.has_news = None, True

    def _problems(self) -> list[Problem]:
        faults = [*self._gateway.plugin_faults(), *(ingest.fault for ingest in self._ingests.values())]
        found = [("plugin_failed", fault) for fault in dict.fromkeys(faults)]
        found += [
            ("storage_failed", self._disk.fault),
            ("clock_behind", self._clock.problem),
            *self._rollout.problems(),
        ]
        return [(kind, text) for kind, text in found if text] + (
            self._maintenance.problems() if self._maintenance else []
        )

    def _described_problems(self) -> list[dict[str, str]]:
        return [{"kind": kind, "message": text} for kind, text in self._problems()]

    def _note_bus_states(self) -> None:
        before, self._bus_states = self._bus_states, self._read_bus_states()
        for battery, state in self._bus_states.items() - before.items():
            log.info("%s: the bus is %s", battery, "unusable" if state == "failed" else state)

    def _read_bus_states(self) -> dict[str, str]:
        return {battery: ingest.state(self._clock.now()) for battery, ingest in self._ingests.items()}

    def _status(self) -> dict[str, Any]:
        status = self._gateway.summary()
        for entry in status["batteries"]:
            if ingest := self._ingests.get(entry["battery"]):
                entry.update(bus=ingest.describe(self._clock.now()), charge=ingest.recorder.under_way())
        for entry in status.get("bays", ()):
            if ingest := self._ingests.get(entry["bay"]):
                entry.update(bus=ingest.describe(self._clock.now()), charge=ingest.recorder.under_way())
                entry.update(self._gateway.depot.visitor(entry["bay"], ingest.recorder.visit, self._clock.row))
        if self._mqtt_session:
            status["broker"] = self._mqtt_session.describe()
            if status.get("forwarding"):
                status["forwarding"]["error"] = self._mqtt_session.forwarding_error()
        return {**status, "running": True, "problems": self._described_problems()}

    def fault(self) -> str | None:
        """Describes what only a restart can fix: a thread that has ended or is stuck."""
        return self._control.fault() or (self._mqtt_session.fault() if self._mqtt_session else None)

    def close(self) -> None:
        """Saves a charge under way, to be resumed at the next start, and says goodbye to the broker."""
        self._control.close()
        try:
            self._record()
            self._disk.retry(self._write_held, at_once=True)
            for ingest in self._ingests.values():
                self._disk.attempt(ingest.recorder.save)
        finally:
            if self._mqtt_session:
                self._disk.tolerate(self._mqtt_session.close)
