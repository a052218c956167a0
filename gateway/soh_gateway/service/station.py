"""One live bus with its decoder and its recorder."""

from typing import Any, Protocol

from soh_gateway.core.frames import Frames
from soh_gateway.core.sampler import Sampler
from soh_gateway.core.samples import NO_SAMPLES
from soh_gateway.service.recorder import Recorder

SILENT_AFTER_S = 60


class Bus(Protocol):
    """Frames stamped with gateway time. `error` says why it cannot be read, if it cannot."""

    name: str
    error: str | None
    last_frame_s: float | None
    dropped: int

    def drain(self) -> Frames: ...


class Station:
    """Moves a bus's frames into the record."""

    def __init__(self, bus: Bus, sampler: Sampler, recorder: Recorder) -> None:
        self.recorder = recorder
        self._bus = bus
        self._sampler = sampler
        recorder.meter.interrupt()  # whatever happened while the daemon was down was not seen

    def step(self, now_s: float) -> bool:
        """Returns whether there is something to analyse."""
        frames = self._bus.drain()
        samples = self._sampler.feed(frames) if len(frames) else NO_SAMPLES
        return self.recorder.feed(samples, now_s, self._sampler.identity())

    def state(self, now_s: float) -> str:
        """Whether the protocol's frames come ("alive") or not ("silent"), or the interface has "failed"."""
        if self._bus.error:
            return "failed"
        heard_s = self._bus.last_frame_s
        return "alive" if heard_s is not None and now_s - heard_s < SILENT_AFTER_S else "silent"

    def describe(self, now_s: float) -> dict[str, Any]:
        """The bus, for `status`."""
        bus = self._bus
        return {
            "name": bus.name,
            "state": self.state(now_s),
            "error": bus.error,
            "last_frame_age_s": None if bus.last_frame_s is None else round(max(0, now_s - bus.last_frame_s), 1),
            "dropped_frames": bus.dropped,
        }
