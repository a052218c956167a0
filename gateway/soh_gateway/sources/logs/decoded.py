"""A log's frames as blocks of samples, in each of which the pack has one identity."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise

import numpy as np

from soh_gateway.api.frames import Frames
from soh_gateway.api.interfaces import Decoder, Protocol
from soh_gateway.api.samples import Samples, join
from soh_gateway.can.sampler import Sampler

TICK_S = 15
SILENCE_S = 60


class NamedSamples:
    """`identity` is that of the block last given.

    A decoder tells only its latest identity. So that of a pack with a serial number is read at each tick of the log's
    clock, wherever the blocks of frames end. That is slower, so a second decoder looks ahead for the first one.
    """

    def __init__(self, protocol: Protocol) -> None:
        self.identity: Mapping[str, str] = {}
        self._sampler = Sampler(protocol)
        self._scout = protocol.decoder()
        self._has_serial = False

    def read(self, blocks: Iterable[Frames]) -> Iterator[Samples]:
        """The rows of the next log."""
        tick, under_way = np.nan, list[Samples]()
        for frames in blocks:
            self._has_serial = self._has_serial or self._finds_serial(frames)
            if not self._has_serial:
                yield from self._close([], [self._sampler.feed(frames)], is_last=True)
                continue
            ticks, done = frames.time_s // TICK_S, list[Samples]()
            for part in _cut(frames, np.flatnonzero(np.diff(ticks)) + 1):
                if under_way and part.time_s[0] // TICK_S != tick:
                    yield from self._close(done, under_way, is_last=False)
                tick = part.time_s[0] // TICK_S
                under_way.append(self._sampler.feed(part))
            yield join(done)
        yield from self._close([], under_way, is_last=True)

    def _close(self, done: list[Samples], under_way: list[Samples], *, is_last: bool) -> Iterator[Samples]:
        """Moves a tick's rows to those that are `done`, which are first given out if the identity has changed."""
        if (identity := dict(self._sampler.identity())) != self.identity:
            if done:
                yield join(done)
            done.clear()
            self.identity = identity
        done += under_way
        under_way.clear()
        if is_last and done:
            yield join(done)

    def _finds_serial(self, frames: Frames) -> bool:
        if type(self._scout).identity is Decoder.identity:  # it never gives one
            return False
        for part in _cut(frames, np.flatnonzero(np.diff(frames.time_s) > SILENCE_S) + 1):
            self._scout.decode(part)
            if self._scout.identity().get("serial"):
                return True
        return False


def _cut(frames: Frames, starts: Iterable[int]) -> Iterator[Frames]:
    return (frames.take(slice(first, stop)) for first, stop in pairwise([0, *starts, len(frames)]))
