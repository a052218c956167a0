"""Notes which plugin is running, so that one that takes the process down is known at the next start."""

import json
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

FILE = "plugin-crashes"
STRIKES = 2  # one may be a kill from outside
_SLOT_BYTES = 256


class Crashes:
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
