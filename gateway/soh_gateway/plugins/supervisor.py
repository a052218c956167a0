"""Runs plugin code with a deadline, and notes which plugin is running in case it takes the process down."""

import json
import logging
import os
import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from soh_gateway.api.values import Declined

FILE = "plugin-crashes"
STRIKES = 2  # one may be a kill from outside
DEADLINE_S = 20.0  # assumed: hundreds of times what a built-in plugin needs
LOADING_S = 90.0  # imports from a cold SD card are slow
_SLOT_BYTES = 256

T = TypeVar("T")
log = logging.getLogger(__name__)


def fulfil(outcome: Future[T], work: Callable[[], T]) -> None:
    """Gives a future the result of some work, or whatever it raises: even SystemExit must not end a thread unseen."""
    try:
        outcome.set_result(work())
    except BaseException as error:
        outcome.set_exception(error)


class CrashLog:
    """Counts how often the process has ended while each plugin ran, since the computer booted.

    Its file has a line of fixed length for the running plugin, then the counts. The file is not synchronised to the
    disk, and if it cannot be written, nothing is counted.
    """

    def __init__(self, folder: Path | None = None, boot: str = "") -> None:
        self._counts: Counter[str] = Counter()
        self._boot = boot
        self._lock = threading.RLock()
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

    def blame(self, plugin: str) -> None:
        """Names the plugin that is blamed if the process ends now. An empty name is none."""
        self._write(plugin.encode()[:_SLOT_BYTES].ljust(_SLOT_BYTES) + b"\n")

    def close(self) -> None:
        """Notes an orderly end, for which a plugin that still runs is not blamed."""
        with self._lock:
            self.blame("")
            self._descriptor = None

    def _save(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                os.ftruncate(self._descriptor, 0)
        self._write(b" " * _SLOT_BYTES + b"\n" + json.dumps([self._boot, self._counts]).encode())

    def _write(self, content: bytes) -> None:
        with self._lock, suppress(OSError):
            if self._descriptor is not None:
                os.pwrite(self._descriptor, content, 0)


def _failed(plugin: str, error: BaseException | None) -> Declined:
    log.warning("%s failed: %r", plugin, error)
    return Declined("plugin_error", f"{plugin} failed: {error!r}"[:300])


@dataclass
class _Call:
    plugin: str
    caller: threading.Thread
    is_overdue: bool = False


class Guard:
    """Runs each plugin call on a thread of its own, and turns an exception or a hang into `Declined`."""

    def __init__(self, *, deadline_s: float = DEADLINE_S, loading_s: float = LOADING_S) -> None:
        self.crashes = CrashLog()
        self._deadline_s = deadline_s
        self._loading_s = loading_s
        self._lock = threading.RLock()
        self._calls: dict[threading.Thread, _Call] = {}  # those that have not returned, by their threads

    def call(self, plugin: str, work: Callable[[], T], deadline_s: float | None = None) -> T | Declined:
        """The result of `work`. A plugin that overran is not called again until it has returned."""
        deadline_s = deadline_s or self._deadline_s
        if reason := self.crashes.set_aside().get(plugin):
            return Declined("plugin_set_aside", reason)
        timed_out = Declined("plugin_timeout", f"{plugin} gave no answer within {deadline_s:g} s")
        if plugin in self._hanging():
            return timed_out
        outcome: Future[T] = Future()

        def run() -> None:
            fulfil(outcome, work)
            self._note(worker, None)

        worker = threading.Thread(target=run, name=f"plugin {plugin}", daemon=True)
        self._note(worker, _Call(plugin, threading.current_thread()))
        worker.start()
        worker.join(deadline_s)
        with self._lock:
            if not outcome.done():
                self._note(worker, _Call(plugin, threading.current_thread(), is_overdue=True))
                log.warning("%s", timed_out.reason)
                return timed_out
        return outcome.result() if (error := outcome.exception()) is None else _failed(plugin, error)

    def load(self, plugin: str, work: Callable[[], T]) -> T | Declined:
        """Loads a plugin or a model. Unlike `call`, it allows more time, and passes an exception on."""

        outcome: Future[T] = Future()
        declined = self.call(plugin, partial(fulfil, outcome, work), self._loading_s)
        if not declined and not isinstance(error := outcome.exception(), Exception | None):  # such as SystemExit
            return _failed(plugin, error)
        return declined or outcome.result()

    def faults(self) -> list[str]:
        """Says which plugins are not being called, and why."""
        hanging = [f"{name} hangs, and is not called meanwhile" for name in self._hanging()]
        return [*self.crashes.set_aside().values(), *hanging]

    def _hanging(self) -> list[str]:
        with self._lock:
            return [call.plugin for call in self._calls.values() if call.is_overdue]

    def _note(self, worker: threading.Thread, call: _Call | None) -> None:
        """Notes a call or its end. A crash is blamed on a plugin that hangs, or else on one that runs alone."""
        with self._lock:
            if call:
                self._calls[worker] = call
            else:
                del self._calls[worker]
            waiting = {call.caller for call in self._calls.values()}  # a plugin's call may load another plugin
            running = [call.plugin for thread, call in self._calls.items() if thread not in waiting]
            suspects = self._hanging()[:1] or running
            self.crashes.blame(suspects[0] if len(suspects) == 1 else "")
