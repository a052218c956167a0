"""The protocol that a battery's settings name or describe."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from soh_gateway.api.frames import Frames, Reading
from soh_gateway.api.interfaces import Decoder, Protocol
from soh_gateway.config import BatteryConfig, names_a_file
from soh_gateway.plugins.registry import Plugins
from soh_gateway.sources.description import described_protocol, read_protocol


def choose_protocol(entry: BatteryConfig, plugins: Plugins) -> Protocol | None:
    """The battery's protocol, or None if its settings name and describe none."""
    protocol: Protocol
    if entry.protocol and names_a_file(entry.protocol):
        protocol = read_protocol(Path(entry.protocol))
    elif entry.protocol:
        protocol = entry.settings.apply(plugins.get("protocol", entry.protocol))
    elif entry.description:
        protocol = described_protocol("configured", *entry.description)
    else:
        return None
    return Flipped(protocol) if entry.flip_current else protocol


class Flipped(Protocol):
    """A protocol with the other sign of current."""

    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        self.name, self.can_ids, self.columns = protocol.name, protocol.can_ids, protocol.columns
        self.soc_scale, self.stationary, self.polls = protocol.soc_scale, protocol.stationary, protocol.polls
        self.charging_link = protocol.charging_link

    def decoder(self) -> Decoder:
        return _FlippedDecoder(self._protocol.decoder())


class _FlippedDecoder(Decoder):
    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder

    def decode(self, frames: Frames) -> Sequence[Reading]:
        readings = self._decoder.decode(frames)
        return [replace(one, values=0.0 - one.values) if one.name == "current_a" else one for one in readings]

    def identity(self) -> Mapping[str, str]:
        return self._decoder.identity()
