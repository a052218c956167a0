"""Runs plugin code with a deadline, and notes which plugin is running in case it takes the process down."""

import json
import logging
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from soh_gateway.api.values import Declined

FILE = "plugin-crashes"
STRIKES = 2  # one may be a kill from outside
_SLOT_BYTES = 256


class CrashLog:
    """The file has a line of fixed length for the running plugin, then the counts. They hold for one boot.

    Nothing is synchronised to the disk, and without a file that can be written nothing is noted.
    """

    def __init__(self, folder: Path | None = None, boot: str = "") -> None:
        self._counts: Counter[str] = Counter()
        self._running = ""
        self._boot = boot
        self._descriptor: int | None = None
        if folder is None:
            return
        with suppress(OSError, ValueError, TypeError):
            culprit, rest = (folder / FILE).read_text().split("\n", 1)
            noted_boot, counts = json.loads(rest)
            if noted_boot == boot:
                self._counts = Counter(dict(counts)) + Counter(filter(None, [culprit.strip()]))
        with suppress(OSError):
            self._descriptor = os.open(folder / FILE, os.O_WRONLY | os.O_CREAT, 0o640)
        self._save()

    def set_aside(self) -> dict[str, str]:
        """The plugins that are no longer called, each with the reason."""
        return {
            name: f"{name} is set aside until the next boot: the process ended {count} times while it ran"
            for name, count in self._counts.items()
            if count >= STRIKES
        }

    def forgive(self) -> None:
        """Gives every plugin another chance."""
        self._counts.clear()
        self._save()

    @contextmanager
    def watching(self, plugin: str) -> Iterator[None]:
        """Blames the plugin if the process ends within the block."""
        outer, self._running = self._running, plugin
        self._write()
        try:
            yield
        finally:
            self._running = outer
            self._write()

    def _save(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                os.ftruncate(self._descriptor, 0)
        self._write(json.dumps([self._boot, self._counts]).encode())

    def _write(self, rest: bytes = b"") -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                os.pwrite(self._descriptor, self._running.encode()[:_SLOT_BYTES].ljust(_SLOT_BYTES) + b"\n" + rest, 0)


DEADLINE_S = 20.0
LOADING_S = 90.0  # imports from a cold SD card are slow
BEAT_S = 1.0

T = TypeVar("T")
log = logging.getLogger(__name__)


class Guard:
    """Turns an exception or a hang into `Declined`. `heartbeat` is called before each piece of work, and during it."""

    def __init__(self, *, deadline_s: float = DEADLINE_S, loading_s: float = LOADING_S) -> None:
        self.heartbeat: Callable[[], None] = lambda: None
        self.crashes = CrashLog()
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
