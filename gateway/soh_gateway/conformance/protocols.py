"""The checks of a protocol."""

import contextlib
import copy
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import get_args

import numpy as np

from soh_gateway.api.errors import InputError
from soh_gateway.api.frames import EXTENDED, Frames
from soh_gateway.api.interfaces import IDENTITY_KEYS, Protocol
from soh_gateway.api.samples import Samples, join
from soh_gateway.api.values import Battery, SocScale
from soh_gateway.can.sampler import Sampler
from soh_gateway.conformance.charges import PACK, START_S, simulated_samples
from soh_gateway.conformance.common import given, require, same

RANDOM_FRAMES = 600
PACKS = (PACK, Battery("small", 50.0, 14), Battery("smaller", 20.0, 4))  # the first that it can encode is used
TOLERANCE = 0.05  # of a signal's largest value


@dataclass(frozen=True)
class ProtocolUnderTest:
    """A protocol, and its author's own frames if there are any."""

    protocol: Protocol
    frames: Frames | None

    @cached_property
    def encoded(self) -> tuple[Samples, Frames] | None:
        """Part of a simulated charge, and the frames that the protocol makes of it."""
        for battery in PACKS:
            samples = simulated_samples(battery).take(slice(None, None, 10))
            with contextlib.suppress(NotImplementedError, InputError), given("encoding a charge"):
                return samples, self.protocol.encode(samples)
        return None

    @cached_property
    def blocks(self) -> dict[str, Frames]:
        """Frames with the declared ids, by how to name them in a message."""
        ids, random = sorted(self.protocol.can_ids), np.random.default_rng(0)
        payloads = {
            "random frames": [random.bytes(8) for _ in range(RANDOM_FRAMES)],
            "frames of every length": [random.bytes(number % 9) for number in range(RANDOM_FRAMES)],
            "frames of all zeros or all ones": [bytes([255 * (number % 2)] * 8) for number in range(RANDOM_FRAMES)],
            "a block without frames": [],
        }
        blocks = {
            what: Frames.of([(START_S + n / 20, ids[random.integers(len(ids))], data) for n, data in enumerate(each)])
            for what, each in payloads.items()
        }
        if self.encoded:
            blocks["its own encoding of a charge"] = self.encoded[1]
        if self.frames is not None:
            blocks["the given frames"] = self.frames.take(np.isin(self.frames.can_id, ids))
        return blocks

    def sampled(self, frames: Frames, block: int | None = None) -> Samples:
        """What a new decoder makes of the frames, in blocks of this size or all at once."""
        sampler, size = Sampler(self.protocol, every_reading=True), block or len(frames) + 1
        parts = (copy.deepcopy(frames.take(slice(start, start + size))) for start in range(0, len(frames), size))
        rows = join(map(sampler.feed, parts))
        return Samples(rows.time_s, {name: rows[name] for name in self.protocol.columns})


def _are_ids(can_ids: Iterable[int]) -> bool:
    return all(0 <= can_id < 0x800 or EXTENDED <= can_id < EXTENDED + 2**29 for can_id in can_ids)


def declared(subject: ProtocolUnderTest) -> None:
    protocol = subject.protocol
    require(
        protocol.can_ids and _are_ids(protocol.can_ids), "can_ids needs 11-bit ids, or 29-bit ids with EXTENDED set"
    )
    for poll in protocol.polls:
        require(_are_ids([poll.can_id]) and len(poll.data) <= 8, "a poll needs such an id, and at most 8 bytes")
        require(poll.isotp_reply_id in {None, *protocol.can_ids}, "a poll's isotp_reply_id must be in can_ids")
    for mark in protocol.marks:
        require(_are_ids(mark) and set(mark.values()) <= set(range(9)), "marks need such ids, with lengths up to 8")
    require("current_a" in protocol.columns, "columns needs current_a, without which no charge is found")
    require(protocol.soc_scale in get_args(SocScale), f"soc_scale must be one of {get_args(SocScale)}")


def never_raises(subject: ProtocolUnderTest) -> None:
    for what, frames in subject.blocks.items():
        with given(what):
            decoder = subject.protocol.decoder()
            decoder.decode(copy.deepcopy(frames))
            decoder.identity()


def well_formed(subject: ProtocolUnderTest) -> None:
    for what, frames in subject.blocks.items():
        decoder = subject.protocol.decoder()
        for reading in decoder.decode(copy.deepcopy(frames)):
            name, rows, values = f"on {what}, {reading.name}", np.asarray(reading.rows), np.asarray(reading.values)
            require(reading.name in subject.protocol.columns, f"{name} is not in columns")
            is_within = rows.dtype.kind in "iu" and ((rows >= 0) & (rows < len(frames))).all()
            require(is_within and rows.shape == values.shape, f"{name} needs a row of the block for each value")
            require(not np.isinf(values).any(), f"{name} is infinite. A missing value is NaN")
            require(reading.stale_s > 0, f"{name} needs a stale_s above 0")
        for key, text in decoder.identity().items():
            require(key in IDENTITY_KEYS, f"on {what}, its identity has {key!r}, which is not one of {IDENTITY_KEYS}")
            require(isinstance(text, str) and text and text.isprintable(), f"on {what}, {key} is not printable text")


def repeatable(subject: ProtocolUnderTest) -> None:
    for what, frames in subject.blocks.items():
        is_same = same(subject.sampled(frames), subject.sampled(frames))
        require(is_same, f"on {what}, a second decoder reads otherwise. Keep all memory in the decoder")


def input_untouched(subject: ProtocolUnderTest) -> None:
    for what, frames in subject.blocks.items():
        subject.protocol.decoder().decode(own := copy.deepcopy(frames))
        require(same(own, frames), f"on {what}, it changes the frames. Work on a copy")


def blocks_do_not_matter(subject: ProtocolUnderTest) -> None:
    for what, frames in subject.blocks.items():
        for some, block in ((frames.take(slice(100)), 1), (frames, 37)):
            is_same = same(subject.sampled(some), subject.sampled(some, block))
            require(is_same, f"on {what}, blocks of {block} read otherwise than one block")


def decodes_its_encoding(subject: ProtocolUnderTest) -> None:
    if subject.encoded:
        sent, frames = subject.encoded
        read = subject.sampled(frames)
        require(len(read), "it reads nothing from its own encoding of a charge")
        read = read.take(np.searchsorted(read.time_s, sent.time_s + 1, side="right") - 1)
        for name in {"voltage_v", "current_a", "soc_pct"}.intersection(subject.protocol.columns):
            is_close = np.abs(read[name] - sent[name]) <= TOLERANCE * sent[name].max()
            row = np.argmin(is_close)
            require(is_close.all(), f"it encodes a {name} of {sent[name][row]:.4g} and reads {read[name][row]:.4g}")


CHECKS = (declared, never_raises, well_formed, repeatable, input_untouched, blocks_do_not_matter, decodes_its_encoding)
