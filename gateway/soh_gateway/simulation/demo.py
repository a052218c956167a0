"""The demo: two simulated years through the daemon, from Leaf frames to MQTT. The bus and the clock are simulated."""

import json
import secrets
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.api.formatting import describe_health, request_reason
from soh_gateway.api.frames import Frames
from soh_gateway.api.samples import Samples
from soh_gateway.api.times import DAY_S, parse_time
from soh_gateway.api.values import Battery
from soh_gateway.config import BatteryConfig, Config
from soh_gateway.config.address import Address
from soh_gateway.config.network import WebConfig
from soh_gateway.daemon.clock import DataClock
from soh_gateway.daemon.control_socket import ask
from soh_gateway.daemon.loop import MainLoop
from soh_gateway.mqtt.operator import OperatorClient
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.plugins.registry import Plugins
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.report.summary import summary
from soh_gateway.simulation.broker import embedded_broker
from soh_gateway.simulation.pack import CHEMISTRY, Pack
from soh_gateway.store.clocks import recorded_clock
from soh_gateway.store.database import open_database
from soh_gateway.web.server import PageServer

BATTERY = Battery("traction", 115.0, 96, CHEMISTRY)
PACK = Pack(BATTERY.nominal_ah, 96, soh_percent=97, fade_per_year=7, resistance=1.02, soc_bias=0.98)
START_S = parse_time("2024-01-01T20:00:00Z")
CHARGES, EVERY_S = 123, 6 * DAY_S
DRIVER_DELAY, WORKSHOP_DELAY = 12, 3  # charges between a request and its test; a driver makes the first
TEST_NOISE = 0.005
PRINT_EVERY = 24  # charges


class Subscriber:
    """The demo's fleet operator: an ordinary MQTT client that prints what it receives."""

    def __init__(self, broker: Address, *, verbose: bool) -> None:
        self._verbose = verbose
        self.health: dict[str, Any] = {}
        self.sessions: list[dict[str, Any]] = []
        self.replies: set[str] = set()
        self.follows_test = False  # whether to print the steps of a capacity test, and each health
        self._failed: object = None
        self._is_printing = True
        self.client = OperatorClient(broker)
        self.client.subscribe(["#"], qos=1)

    def read(self) -> None:
        """Prints what arrives within a moment. Of the charges and their health, it prints only every so many."""
        for topic, content in self.client.live(time.monotonic() + 0.005):
            payload, levels = json.loads(content or "{}"), topic.split("/")[1:]
            kind = levels[levels[0] == BATTERY.id]
            for text in (self._note(levels, payload) or "").splitlines():
                print(f"{(payload.get('time') or '')[:10]:10}  {kind:11}  {text}", flush=True)

    def _note(self, levels: list[str], payload: dict[str, Any]) -> str | None:
        match levels:
            case [_, "session"]:
                self._is_printing = len(self.sessions) % PRINT_EVERY == 0
                self.sessions.append(payload)
                answers = [f"{e['estimator']} {e['soh_percent']:.1f} %" for e in payload["estimates"]]
                return (
                    f"{payload['charge_ah']:.1f} Ah: {', '.join(answers)}"
                    if self._is_printing and self._verbose
                    else None
                )
            case [_, "health"]:
                self.health = payload
                return describe_health(payload) if self._is_printing or self.follows_test else None
            case [_, "calibration", _]:
                if payload.get("state") == "pending":
                    return f"a capacity test is requested, since {request_reason(payload['reason'])}"
                return payload.get("state")
            case [_, "test"] if payload and self.follows_test:
                return self._note_step(payload)
            case ["cmd", *_]:
                self._is_printing = True
                return f"{payload['command']} {payload['capacity_ah']} Ah"
            case ["reply"]:
                self.replies.add(payload["id"])
                return "ok" if payload["ok"] else str(payload["error"])
        return None

    def _note_step(self, test: dict[str, Any]) -> str:
        text = "" if test["progress_percent"] is None else f", {test['progress_percent']} % done"
        text = f"next step: {test['step']}{text}"
        if (failed := test["last_attempt"]) and failed != self._failed:
            text = f"not counted, since {failed['reason'].partition(':')[0]}\n{text}"
        self._failed = failed
        return text

    def close(self) -> None:
        """Disconnects."""
        self.client.close()


class _SimulatedBus:
    def __init__(self) -> None:
        self.name = "simulated"
        self.error: str | None = None
        self.last_frame_s: float | None = None
        self.dropped = 0
        self.gaps: Sequence[float] = ()
        self.waiting = Frames.of([])

    def drain(self) -> Frames:
        frames, self.waiting = self.waiting, Frames.of([])
        self.last_frame_s = float(frames.time_s[-1]) if len(frames) else self.last_frame_s
        return frames


def run_demo(plugins: Plugins, seed: int, web: WebConfig | None, *, verbose: bool) -> None:
    """Prints what a subscriber receives, then the estimate against the truth. With `web`, it then serves the page."""
    with ExitStack() as stack:
        broker = stack.enter_context(embedded_broker())
        state_dir = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="soh-demo-")))
        config = Config("demo", state_dir, (BatteryConfig(BATTERY, "leaf", ()),), broker)
        db = stack.enter_context(open_database(state_dir))
        subscriber = stack.enter_context(closing(Subscriber(broker, verbose=verbose)))
        clock, bus = DataClock(recorded_clock(db), START_S), _SimulatedBus()
        leaf, gateway = plugins.get("protocol", "leaf"), Gateway(db, config, plugins)
        loop = stack.enter_context(closing(MainLoop(gateway, clock, {BATTERY.id: bus}, {BATTERY.id: leaf})))
        token = secrets.token_hex(8)
        page = stack.enter_context(closing(_open_page(config, web, plugins, token, clock))) if web else None
        print(f"A simulated {BATTERY.nominal_ah:.0f} Ah pack is charged for two years, in Leaf frames.")
        print("No model knows its cells. A driver makes the first capacity test, and a workshop the later ones.")
        print(f"This is what a subscriber to soh/demo/# at {broker} receives (every {PRINT_EVERY}th charge):\n")

        def run_until(done: Callable[[], bool]) -> None:
            deadline_s = time.monotonic() + 60
            while not done():
                if time.monotonic() > deadline_s:
                    raise GatewayError("the demo's subscriber heard nothing for a minute")
                loop.step()
                loop.wait(0)
                subscriber.read()

        def play(rows: Samples, cuts: Sequence[int] = ()) -> None:
            """Sends a charge in parts that begin at these rows, and waits for its health."""
            before = subscriber.health.get("session")
            for part in np.split(np.arange(len(rows)), cuts):
                bus.waiting, clock.time_s = leaf.encode(rows.take(part)), float(rows.time_s[part[-1]])
                run_until(lambda: not len(bus.waiting) and not loop.is_busy)
            clock.time_s += 3600
            run_until(lambda: subscriber.health.get("session") != before and not loop.is_busy)

        rng = np.random.default_rng(seed)
        results, waited = [], 0
        for number, charge in enumerate(PACK.life(CHARGES, START_S, EVERY_S, 10, rng)):
            play(charge.samples)
            results.append((charge.soh_percent, subscriber.health))
            waited = waited + 1 if subscriber.health["pending_calibrations"] else 0
            if number == DRIVER_DELAY:
                subscriber.follows_test, clock.time_s = True, clock.time_s + 2 * DAY_S
                for window, cuts in (((0.0, 0.8), [10, 800]), ((0.8, 1.0), [])):  # a charge limit stops it at first
                    rows = PACK.charge(charge.soh_percent, window, 5, rng)
                    play(Samples(rows.time_s + clock.time_s, rows.columns), cuts)
                subscriber.follows_test = False
            elif number > DRIVER_DELAY and waited > WORKSHOP_DELAY:
                name, measured = (
                    f"test-{number}",
                    charge.soh_percent / 100 * BATTERY.nominal_ah * rng.normal(1, TEST_NOISE),
                )
                command = {"id": name, "command": "calibrate", "battery": BATTERY.id, "capacity_ah": round(measured, 1)}
                subscriber.client.publish(f"{config.gateway}/cmd/{name}", json.dumps(command).encode())
                run_until(lambda: name in subscriber.replies)  # noqa: B023
        print(f"\n{summary(BatteryView(db, BATTERY), _comparison(results, subscriber, verbose=verbose))}")
        if page:
            # The next charge, as far as it has come.
            rows = PACK.charge(PACK.soh_after(CHARGES * EVERY_S), (0.2, 0.9), 10, rng)
            rows = Samples(rows.time_s + START_S + CHARGES * EVERY_S, rows.columns).take(slice(len(rows) * 2 // 3))
            bus.waiting, clock.time_s = leaf.encode(rows), float(rows.time_s[-1])
            loop.step()
            print(f"\nThe page is at {page.url}, and its forms take the token {token}. Ctrl-C ends it.", flush=True)
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            with suppress(KeyboardInterrupt):
                while True:
                    loop.step()
                    loop.wait()
                    subscriber.read()


def _open_page(config: Config, web: WebConfig, plugins: Plugins, token: str, clock: DataClock) -> PageServer:
    (token_file := config.state_dir / "token").write_text(token)
    remark = "A demonstration: the pack, its charges, its tests and the clock are simulated."
    web, estimators = replace(web, token_file=token_file), plugins.all("estimator")
    page = PageServer(config, web, partial(ask, config.state_dir), estimators, remark, clock.utc)
    if page.error:
        page.close()
        raise InputError(f"cannot listen at {page.url} ({page.error}). Name another address: --web 127.0.0.1:8081")
    return page


def _comparison(
    results: Sequence[tuple[float, Mapping[str, Any]]], subscriber: Subscriber, *, verbose: bool
) -> Iterator[tuple[str, str]]:
    """The summary's last lines: the simulated truth, and what to try next."""
    truth = np.array([soh for soh, _ in results])
    yield "Truth", f"{truth[-1]:.1f} % (simulated). The BMS says {subscriber.health['bms_soh_percent']:.0f} %."
    if verbose:
        estimate, low, high = np.array([[h["soh_percent"], *h["interval_percent"]] for _, h in results]).T
        error, held = np.sqrt(np.mean((estimate - truth) ** 2)), np.mean((low <= truth) & (truth <= high))
        answers = Counter(one["estimator"] for session in subscriber.sessions for one in session["estimates"])
        yield "Accuracy", f"The error was {error:.2f} points RMS. The interval held the truth {held:.0%} of the time."
        yield "Estimates", ", ".join(f"{count} by {name}" for name, count in answers.items())
        yield "Tests", f"{len(subscriber.replies)} were entered by a workshop."
    yield "Next", "See the gateway's page: soh-gateway demo --web"
    yield "Next", "Try a log or a table of your own: soh-gateway replay FILE --nominal-ah X"
