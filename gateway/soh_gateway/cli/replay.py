"""`soh-gateway replay`."""

import json
import logging
import tempfile
import uuid
from argparse import ArgumentParser, Namespace
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from soh_gateway.api.errors import InputError
from soh_gateway.api.fields import Table
from soh_gateway.api.formatting import (
    describe_health,
    format_amount,
    format_interval,
    format_soh,
    in_words,
    request_reason,
)
from soh_gateway.api.times import parse_time
from soh_gateway.api.values import CHEMISTRIES, Battery, Message
from soh_gateway.cli.options import (
    add_log_options,
    add_table_options,
    chosen_battery,
    open_recording,
    positive,
    table_settings,
)
from soh_gateway.cli.report import add_replay_report, check_replay_report, write_replay_report
from soh_gateway.cli.startup import keep_freed_memory, lean_start
from soh_gateway.config import BatteryConfig, Config, load_config, read_battery
from soh_gateway.config.address import Address
from soh_gateway.messages.topics import under_prefix
from soh_gateway.plugins.kinds import Command

BROKER_PATIENCE_S = 10
_ROW = "{:<20}  {:>7}  {:>8}  {:>11}  {:>10}  {:>6}  {:>14}  {}"


def _configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="CAN logs or telemetry tables of one battery")
    add("--config", type=Path, metavar="FILE", help="take settings from a configuration; options override them")
    add("--battery", metavar="ID", help="which of its batteries; without --config, the id to use")
    add_log_options(parser)
    add("--nominal-ah", type=positive, metavar="X", help="the rated capacity, which is SOH 100 %%")
    add("--cells-in-series", type=int, metavar="N", help="the estimators that read the voltage need it")
    add("--chemistry", type=str.lower, choices=CHEMISTRIES, help="chooses the shipped models; every model needs it")
    add("--model", type=Path, action="append", metavar="DIR", help="a bundle; repeatable; replaces the shipped ones")
    add(
        "--calibrations",
        type=Path,
        metavar="FILE",
        help="a table of capacity tests: time,capacity_ah, and any conditions",
    )
    add("--state-dir", type=Path, metavar="DIR", help="keep the record here; default: a temporary directory")
    add("--mqtt", type=str, metavar="URL", help="publish too, and exit once all is acknowledged")
    add("--speed", type=positive, metavar="X", help="times real time; default: flat out")
    add("--json", action="store_true", help="print each MQTT message as a line of JSON")
    add_replay_report(parser)
    add_table_options(parser)


def _settings(options: Namespace, state_dir: Path) -> tuple[Config, str]:
    """The configuration of one battery, and its topics' prefix.

    A file's broker and state directory are never used unasked.
    """
    if options.config:
        config = load_config(options.config)
        entry = chosen_battery(config, options)
    elif options.nominal_ah is None:
        raise InputError("the battery's rated capacity is needed. Give --nominal-ah, or --config")
    else:
        config = Config("replay", state_dir, ())
        entry = BatteryConfig(Battery(options.battery or "battery", options.nominal_ah))
    given = {
        name: value
        for name in ("nominal_ah", "cells_in_series", "chemistry")
        if (value := getattr(options, name)) is not None
    }
    battery = read_battery(
        Table(asdict(entry.battery) | given, "the options", [field.name for field in fields(Battery)])
    )
    models = tuple(options.model) if options.model else entry.models
    entry = replace(entry, battery=battery, models=models)
    if options.config and options.mqtt:
        logging.warning(
            "this publishes as the gateway %r, over whatever that has retained on the broker", config.gateway
        )
    broker = replace(Address.parse(options.mqtt), prefix=config.prefix) if options.mqtt else None
    return replace(config, state_dir=state_dir, batteries=(entry,), broker=broker), config.prefix


def _run(options: Namespace) -> None:
    with lean_start():
        from soh_gateway.pipeline.gateway import Gateway
        from soh_gateway.pipeline.replay import Replay, paced
        from soh_gateway.sources.tables.capacity_tests import read_calibrations
        from soh_gateway.store.database import open_database

    keep_freed_memory()
    check_replay_report(options)
    with ExitStack() as stack:
        state_dir = options.state_dir or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="soh-replay-")))
        config, prefix = _settings(options, state_dir)
        (entry,) = config.batteries
        recording = open_recording(options.files, entry, options)
        if timeless := [file for file in recording.logs if not file.has_clock]:
            raise InputError(
                f"{timeless[0].path}: {timeless[0].clock_fault}, so ampere-hours cannot be counted. "
                "'decode' can still read it; for replay, record it again with a clock"
            )
        tables = table_settings(options, entry)
        calibrations = read_calibrations(options.calibrations, entry.battery, tables) if options.calibrations else []
        db = stack.enter_context(open_database(state_dir))
        if not options.state_dir:
            db.execute("pragma synchronous = off")  # this record is thrown away
        gateway = Gateway(db, config, options.plugins, installed=not options.model)
        if gateway.faults and entry.models is not None:  # a shipped model that is unusable only declines
            raise gateway.faults[0]
        table = ReplayTable()
        gateway.listener = partial(_print_json, prefix) if options.json else table.add
        publisher = None
        if config.broker:
            from soh_gateway.mqtt.link import Link
            from soh_gateway.mqtt.publisher import Publisher

            link = Link(config.broker, f"soh-replay-{uuid.uuid4().hex[:12]}", None, lambda: None)
            publisher = Publisher(gateway.outbox, link, republish=False)
            link.start()
            stack.callback(link.stop)
        blocks = recording.samples()
        replay = Replay(
            gateway, recording.protocol, calibrations, lambda: publisher and publisher.pump(), recording.identity
        )
        replay.play(paced(blocks, options.speed) if options.speed else blocks)
        if not options.json:
            table.finish()
        write_replay_report(options, gateway.db, config)
        if publisher:
            publisher.deliver_all(BROKER_PATIENCE_S)


def _print_json(prefix: str, message: Message) -> None:
    message = under_prefix(message, prefix)
    print(json.dumps({"topic": message.topic, "payload": message.payload}), flush=True)


COMMAND = Command("replay", "put recorded CAN logs or telemetry tables through the gateway", _configure, _run)


class ReplayTable:
    """One row for each health message: after a charge, a calibration or a change of settings."""

    def __init__(self) -> None:
        self._session: Mapping[str, Any] | None = None
        self._health: Mapping[str, Any] | None = None
        self._open_request: Mapping[str, Any] | None = None
        self._declines: Counter[tuple[str, str]] = Counter()
        self._reasons: dict[tuple[str, str], str] = {}

    def add(self, message: Message) -> None:
        """Takes the next message."""
        if message.payload is None:
            self._open_request = None
        elif message.topic.endswith("/session"):
            self._session = message.payload
        elif message.topic.endswith("/health"):
            self._print_row(message.payload)
        elif message.topic.endswith("/alert"):
            if message.payload["kind"] != "setup_mistake":  # that is a warning on standard error
                print(f"{message.payload['time']}  alert: {message.payload['message']}", flush=True)
        elif "request" in message.payload:
            self._open_request = message.payload

    def _print_row(self, health: Mapping[str, Any]) -> None:
        if self._health is None:
            print(_ROW.format("start", "minutes", "Ah", "SOC %", "charge SOH", "SOH %", "90 % interval", "declined"))
        session, self._session, self._health = self._session, None, health
        interval = health["interval_percent"]
        figures = _number(health["soh_percent"]), format_interval(interval) if interval else "-"
        if session is None:
            print(_ROW.format(health["time"], "", "", "", "(update)", *figures, "").rstrip(), flush=True)
            return
        declined = session["declined"]
        for decline in declined:
            self._declines[decline["estimator"], decline["code"]] += 1
            self._reasons[decline["estimator"], decline["code"]] = decline["reason"]
        row = _ROW.format(
            session["start"],
            f"{(parse_time(session['end']) - parse_time(session['start'])) / 60:.0f}",
            f"{session['charge_ah']:.2f}" if session["charge_ah"] >= 1 else format_amount(session["charge_ah"]),
            _range(session["soc_start_percent"], session["soc_end_percent"]),
            _number(session["soh_percent"]),
            *figures,
            ", ".join(f"{decline['estimator']}: {in_words(decline['code'])}" for decline in declined),
        )
        print(row.rstrip(), flush=True)

    def finish(self) -> None:
        """Prints where things stand."""
        if self._health is None:
            print(
                "No new charge was found. A charge is a positive current that lasts min_duration_s (120 s by default), "
                "in rows less than end_after_s (900 s) apart."
            )
            return
        print(f"\n{describe_health(self._health)}\n{self._health['basis']['text']}")
        for (estimator, code), times in sorted(self._declines.items()):
            charges = f"{times} charges, the last" if times > 1 else "1 charge,"
            print(f"{estimator} declined {charges} because {self._reasons[estimator, code]} ({code})")
        if request := self._open_request:
            print(f"A capacity test is requested, since {request_reason(request['reason'])}. {request['procedure']}")


def _number(value: float | None) -> str:
    return "-" if value is None else format_soh(value)


def _range(low: float | None, high: float | None) -> str:
    return "-" if low is None or high is None else f"{low:.0f} to {high:.0f}"
