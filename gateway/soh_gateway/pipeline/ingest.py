"""One live bus with its decoder and its recorder."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

from soh_gateway.api import interfaces
from soh_gateway.api.frames import Frames
from soh_gateway.api.samples import NO_SAMPLES, Samples
from soh_gateway.api.values import Declined
from soh_gateway.can.polling import Poller
from soh_gateway.can.sampler import Sampler
from soh_gateway.depot.bay import listen
from soh_gateway.pipeline.bay_recorder import BayRecorder
from soh_gateway.pipeline.recorder import Recorder
from soh_gateway.plugins.supervisor import Guard

SILENT_AFTER_S = 60

T = TypeVar("T")


class Bus(Protocol):
    """Frames stamped with gateway time. `error` says why it cannot be read, if it cannot.

    After `drain`, `gaps` has the times at which frames were lost.
    """

    name: str
    error: str | None
    last_frame_s: float | None
    dropped: int
    gaps: Sequence[float]

    def drain(self) -> Frames: ...


class DecodedBus:
    """A bus and its decoder. `fault` says why the last frames could not be decoded, if so."""

    def __init__(self, bus: Bus, protocol: interfaces.Protocol, guard: Guard) -> None:
        self.fault: str | None = None
        self._bus = bus
        self._protocol = protocol
        self._guard = guard
        self._sampler: Sampler | None = None

    def _decoded(self, decode: Callable[[Sampler], T]) -> T | None:
        """None if the decoder fails. A new one then takes the next frames."""

        def call(sampler: Sampler | None) -> tuple[Sampler, T]:
            sampler = sampler or Sampler(self._protocol)
            return sampler, decode(sampler)

        outcome = self._guard.call(f"protocol {self._protocol.name}", partial(call, self._sampler))
        if isinstance(outcome, Declined):
            self._sampler = None
            self.fault = f"frames are lost, since the {self._protocol.name} decoder fails ({outcome.code})"
            return None
        self._sampler, self.fault = outcome[0], None
        return outcome[1]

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


class BusIngest(DecodedBus):
    """Moves a battery's frames into the record."""

    def __init__(
        self, bus: Bus, protocol: interfaces.Protocol, recorder: Recorder, guard: Guard, poller: Poller | None = None
    ) -> None:
        super().__init__(bus, protocol, guard)
        self._poller = poller
        self.recorder = recorder
        self._identity: dict[str, str] = {}
        recorder.meter.interrupt()  # whatever happened while the daemon was down was not seen

    def step(self, now_s: float) -> bool:
        """Returns whether there is something to analyse."""
        frames, has_news = self._bus.drain(), False
        samples = self._samples(frames) if len(frames) else NO_SAMPLES
        for gap_s in self._bus.gaps:
            cut = int(samples.time_s.searchsorted(gap_s))
            has_news |= self.recorder.feed(samples.take(slice(cut)), min(gap_s, now_s), self._identity)
            self.recorder.meter.interrupt()
            samples = samples.take(slice(cut, None))
        return self.recorder.feed(samples, now_s, self._identity) or has_news

    def _samples(self, frames: Frames) -> Samples:
        """Frames on which the decoder fails are a gap."""

        def decode(sampler: Sampler) -> tuple[Samples, dict[str, str]]:
            return sampler.feed(frames), {str(key): str(text) for key, text in sampler.identity().items()}

        if (decoded := self._decoded(decode)) is None:
            self.recorder.meter.interrupt()
            return NO_SAMPLES
        samples, self._identity = decoded
        if self._poller:
            self._poller.note(samples)
        return samples


class BayIngest(DecodedBus):
    """Moves a bay's frames into the record."""

    def __init__(self, bus: Bus, protocol: interfaces.Protocol, recorder: BayRecorder, guard: Guard) -> None:
        super().__init__(bus, protocol, guard)
        self.recorder = recorder
        recorder.bay.meter.interrupt()

    def step(self, now_s: float) -> bool:
        """Returns whether there is something to assign."""
        frames, has_news = self._bus.drain(), False
        for gap_s in self._bus.gaps:
            cut = int(frames.time_s.searchsorted(gap_s))
            has_news |= self._feed(frames.take(slice(cut)), min(gap_s, now_s))
            self.recorder.bay.meter.interrupt()
            frames = frames.take(slice(cut, None))
        return self._feed(frames, now_s) or has_news

    def _feed(self, frames: Frames, now_s: float) -> bool:
        heard = self._decoded(partial(listen, frames=frames)) if len(frames) else []
        if heard is None:
            self.recorder.bay.meter.interrupt()
        return self.recorder.feed(heard or [], now_s)
