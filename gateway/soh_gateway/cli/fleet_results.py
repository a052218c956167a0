"""What `replay --vehicles` ends with: the fleet's table as text, CSV or a page, and a report for each vehicle."""

import io
import json
import os
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path

from soh_gateway.api.errors import InputError
from soh_gateway.cli.options import STALE_DAYS, STDOUT
from soh_gateway.cli.replay import origin
from soh_gateway.cli.report import check_destination, write_report
from soh_gateway.fleet import views
from soh_gateway.fleet.learning import add_learnt
from soh_gateway.fleet.ranking import rank
from soh_gateway.fleet.retained import NO_HEALTH, RetainedMessages, plain
from soh_gateway.messages.payloads import Fields
from soh_gateway.pipeline.fleet_replay import FleetReplay
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.report.words import counted


class FleetResults:
    """Checks at once that the results can be written where the options say, since a fleet's replay takes a while."""

    def __init__(self, options: Namespace) -> None:
        self._options = options
        if [options.csv, options.html].count(STDOUT) + options.json > 1:
            raise InputError("only one of --json, --csv and --html can go to standard output. Give the others a FILE")
        if options.csv not in (None, STDOUT):
            if options.csv == options.html:
                raise InputError("--csv and --html name the same file. Give each its own")
            check_destination(options.csv, "the table", "an earlier table of a fleet", views.CSV_BEGINNING)
        if options.html not in (None, STDOUT):
            check_destination(options.html, "the page")

    def check_reports(self, vehicles: Sequence[str]) -> None:
        """Refuses a folder that cannot take a report for each vehicle."""
        if not (folder := self._options.report):
            return
        if folder.is_dir():
            for name in vehicles:
                check_destination(folder / f"{name}.html")
        elif folder.exists() or not folder.parent.is_dir() or not os.access(folder.parent, os.W_OK):
            raise InputError(f"{folder}: with --vehicles, --report names a folder. Name one that you can write to")

    def write(self, gateway: Gateway, fleet: FleetReplay, absent: Sequence[str], unknown: Mapping[str, int]) -> None:
        """Writes all that was asked for. `unknown` counts the rows of the vehicles that are not on the list."""
        options = self._options
        notes = {name: f"left out: {cause}" for name, cause in fleet.left_out.items()}
        notes |= dict.fromkeys(absent, "the files have no rows of it")
        notes |= {name: f"not on the list; left out: {counted(count, 'row')}" for name, count in unknown.items()}
        batteries = {name: BatteryView(gateway.db, updater.battery) for name, updater in gateway.updaters.items()}
        if options.csv or options.html or not options.json:
            rows = _rows(gateway, batteries, notes, fleet.now_s)
            for pack_type, learnt in fleet.learnt.items():
                add_learnt({row["battery"]: row for row in rows}, pack_type, learnt)
            if options.csv:
                views.write_sheet(sheet := io.StringIO(), rows)
                _write(options.csv, sheet.getvalue())
            if options.html:
                _write(options.html, views.page(rows, origin(options).rstrip("."), fleet.now_s))
            if not options.json and STDOUT not in (options.csv, options.html):
                print(*views.table(rows), sep="\n")
        if options.report:
            options.report.mkdir(exist_ok=True)
            for name, updater in gateway.updaters.items():
                if name not in fleet.left_out and (view := BatteryView(gateway.db, updater.battery)).totals:
                    path = options.report / f"{name}.html"
                    write_report(view, gateway.config.gateway, options.threshold, path, origin(options))


def _write(path: Path, text: str) -> None:
    (sys.stdout.buffer.write if path == STDOUT else path.write_bytes)(text.encode(errors="replace"))


def _rows(
    gateway: Gateway, batteries: Mapping[str, BatteryView], notes: Mapping[str, str], now_s: float
) -> list[Fields]:
    """The rows that `fleet` would show, with what only the replay knows."""
    messages = RetainedMessages([gateway.config.gateway])
    for message in gateway.outbox.retained():
        if (topic := message.topic.partition("/")[2]).startswith(f"{gateway.config.gateway}/"):
            messages.add(topic, json.dumps(message.payload).encode())
    known = messages.gateways[gateway.config.gateway]
    known.status, known.healths = None, {name: known.healths.get(name, NO_HEALTH) for name in (*batteries, *notes)}
    rows = rank(messages, now_s, STALE_DAYS)
    for row in rows:
        name = row["battery"]
        found = [("problem", notes[name])] if name in notes else []
        if view := batteries.get(name):
            findings = view.status["findings"]
            found += [("setup_mistake", f"set-up mistake: {finding['message']}") for finding in findings]
            if not found and row["soh_percent"] is None:
                found.append(("no_soh", "no charge gave an estimate" if view.charges else "no charge was found"))
        row["attention"][:0] = [{"kind": kind, "message": plain(text)} for kind, text in found]
        row["battery"] = plain(name, 64)
    return rows
