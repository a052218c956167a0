"""Drains a live bus, decodes its frames under the plugin guard, and feeds the samples to its recorder."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from soh_gateway.api import interfaces
from soh_gateway.api.frames import Frames
from soh_gateway.api.values import Declined
from soh_gateway.can.polling import Poller
from soh_gateway.can.sampler import Sampler
from soh_gateway.pipeline.recorder import Recorder
from soh_gateway.plugins.supervisor import Guard
from soh_gateway.sessions.visits import Decoded

SILENT_AFTER_S = 60


class Bus(Protocol):
    """A source of frames that are stamped with gateway time. `error` says why it cannot be read, if it cannot.

    After `drain`, `gaps` has the times at which frames were lost.
    """

    name: str
    error: str | None
    last_frame_s: float | None
    dropped: int
    gaps: Sequence[float]

    def drain(self) -> Frames: ...


def decode(sampler: Sampler, frames: Frames, *, by_second: bool) -> list[Decoded]:
    """The frames as blocks of samples. A bay needs one for each second, as a decoder knows only the latest vehicle."""
    parts = [frames]
    if by_second:
        edges = np.flatnonzero(np.diff(np.floor(frames.time_s), prepend=-math.inf, append=math.inf))
        parts = [frames.take(slice(start, stop)) for start, stop in pairwise(edges)]
    return [(sampler.feed(part), {str(key): str(text) for key, text in sampler.identity().items()}) for part in parts]


class Ingest:
    """The bus of a battery or a bay. `fault` says why the last frames could not be decoded, if so."""

    def __init__(
        self, bus: Bus, protocol: interfaces.Protocol, recorder: Recorder, guard: Guard, poller: Poller | None = None
    ) -> None:
        self.recorder = recorder
        self.fault: str | None = None
        self._bus, self._protocol, self._guard, self._poller = bus, protocol, guard, poller
        self._sampler: Sampler | None = None
        recorder.meter.interrupt()  # whatever happened while the daemon was down was not seen

    def step(self, now_s: float) -> bool:
        """Feeds the recorder all frames up to `now_s`. Returns whether it is then due to be saved."""
        frames = self._bus.drain()
        for gap_s in self._bus.gaps:
            cut = int(frames.time_s.searchsorted(gap_s))
            self.recorder.feed(self._decode(frames.take(slice(cut))), min(gap_s, now_s))
            self.recorder.meter.interrupt()
            frames = frames.take(slice(cut, None))
        return self.recorder.feed(self._decode(frames), now_s)

    def _decode(self, frames: Frames) -> list[Decoded]:
        """Frames on which the decoder fails are a gap, and a new decoder takes the next ones."""

        def guarded(sampler: Sampler | None) -> tuple[Sampler, list[Decoded]]:
            sampler = sampler or Sampler(self._protocol)
            return sampler, decode(sampler, frames, by_second=self.recorder.bay is not None)

        if not len(frames):
            return []
        outcome = self._guard.call(f"protocol {self._protocol.name}", partial(guarded, self._sampler))
        if isinstance(outcome, Declined):
            self._sampler = None
            self.fault = f"frames are lost, since the {self._protocol.name} decoder fails ({outcome.code})"
            self.recorder.meter.interrupt()
            return []
        (self._sampler, blocks), self.fault = outcome, None
        if self._poller:
            for samples, _ in blocks:
                self._poller.note(samples)
        return blocks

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
