"""A replay's messages as a table for people."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from soh_gateway.api.formatting import (
    describe_health,
    format_amount,
    format_interval,
    format_soh,
    in_words,
    request_reason,
)
from soh_gateway.api.times import parse_time
from soh_gateway.api.values import Message

_ROW = "{:<20}  {:>7}  {:>8}  {:>11}  {:>10}  {:>6}  {:>14}  {}"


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
