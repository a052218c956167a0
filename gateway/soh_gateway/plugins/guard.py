"""Runs plugin code on a worker thread, with a deadline."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from soh_gateway.core.values import Declined
from soh_gateway.plugins.crashes import Crashes

DEADLINE_S = 20.0
LOADING_S = 90.0  # imports from a cold SD card are slow
BEAT_S = 1.0

T = TypeVar("T")
log = logging.getLogger(__name__)


class Guard:
    """Turns an exception or a hang into `Declined`. `heartbeat` is called before each piece of work, and during it."""

    def __init__(self, *, deadline_s: float = DEADLINE_S, loading_s: float = LOADING_S) -> None:
        self.heartbeat: Callable[[], None] = lambda: None
        self.crashes = Crashes()
        self._deadline_s = deadline_s
        self._loading_s = loading_s
        self._overdue: dict[str, threading.Thread] = {}

    def call(self, plugin: str, work: Callable[[], T], deadline_s: float | None = None) -> T | Declined:
        """The result of `work`. A plugin that overran is not called again until it has returned."""
        self.heartbeat()
        deadline_s = deadline_s or self._deadline_s
        if reason := self.crashes.set_aside().get(plugin):
            return Declined("plugin_set_aside", reason)
        timed_out = Declined("plugin_timeout", f"{plugin} gave no answer within {deadline_s:g} s")
        if plugin in self._overdue and self._overdue[plugin].is_alive():
            return timed_out
        outcome: Future[T] = Future()

        def run() -> None:
            try:
                outcome.set_result(work())
            except BaseException as error:  # SystemExit too: a plugin must not end the daemon
                outcome.set_exception(error)

        worker = threading.Thread(target=run, name=f"plugin {plugin}", daemon=True)
        with self.crashes.watching(plugin):
            worker.start()
            until_s = time.monotonic() + deadline_s
            while not wait([outcome], min(BEAT_S, deadline_s)).done and time.monotonic() < until_s:
                self.heartbeat()
        if not outcome.done():
            self._overdue[plugin] = worker
            log.warning("%s", timed_out.reason)
            return timed_out
        if (error := outcome.exception()) is not None:
            log.warning("%s failed: %r", plugin, error)
            return Declined("plugin_error", f"{plugin} failed: {error!r}"[:300])
        return outcome.result()

    def load(self, plugin: str, work: Callable[[], T]) -> T | Declined:
        """Like `call`, with more time, and an exception is the caller's."""

        def caught() -> tuple[T] | Exception:
            try:
                return (work(),)
            except Exception as error:
                return error

        outcome = self.call(plugin, caught, self._loading_s)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome if isinstance(outcome, Declined) else outcome[0]

    def faults(self) -> list[str]:
        """Of the plugins that are not being called."""
        hung = [name for name, worker in self._overdue.items() if worker.is_alive()]
        return [*self.crashes.set_aside().values(), *(f"{name} hangs, and is not called meanwhile" for name in hung)]
