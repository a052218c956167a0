"""Runs plugin code on a worker thread, with a deadline."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from soh_gateway.core.values import Declined

DEADLINE_S = 20.0

T = TypeVar("T")
log = logging.getLogger(__name__)


class Guard:
    """Turns an exception or a hang into `Declined`. `heartbeat` is called before each piece of work."""

    def __init__(self, heartbeat: Callable[[], None] = lambda: None, deadline_s: float = DEADLINE_S) -> None:
        self._heartbeat = heartbeat
        self._deadline_s = deadline_s
        self._overdue: dict[str, threading.Thread] = {}

    def call(self, plugin: str, work: Callable[[], T]) -> T | Declined:
        """The result of `work`. A plugin that overran is not called again until it has returned."""
        self._heartbeat()
        timed_out = Declined("plugin_timeout", f"{plugin} gave no answer within {self._deadline_s:g} s")
        if plugin in self._overdue and self._overdue[plugin].is_alive():
            return timed_out
        outcome: Future[T] = Future()

        def run() -> None:
            try:
                outcome.set_result(work())
            except BaseException as error:  # SystemExit too: a plugin must not end the daemon
                outcome.set_exception(error)

        worker = threading.Thread(target=run, name=f"plugin {plugin}", daemon=True)
        worker.start()
        if not wait([outcome], self._deadline_s).done:
            self._overdue[plugin] = worker
            log.warning("%s", timed_out.reason)
            return timed_out
        if (error := outcome.exception()) is not None:
            log.warning("%s failed: %r", plugin, error)
            return Declined("plugin_error", f"{plugin} failed: {error!r}"[:300])
        return outcome.result()
