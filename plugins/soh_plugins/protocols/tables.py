"""The protocols that the TOML files beside this one describe, by the same keys that users have."""

from pathlib import Path

from soh_gateway import EXTENDED, Broadcast, Frames, Poll, Protocol, Samples, read_protocol

# Seconds between requests, by data id. Only these read; others write settings.
_DALY_READS = {0x90: 0, 0x91: 0, 0x92: 20, 0x93: 0, 0x50: 120}


def table(name: str) -> Broadcast:
    """The description with this name."""
    return read_protocol(Path(__file__).with_name(f"{name}.toml"))


class BeyondTable(Protocol):
    """A table, to which a subclass adds a decoder for what no table can say."""

    def __init__(self, name: str) -> None:
        self.table = own = table(name)
        self.name, self.can_ids, self.columns, self.marks = own.name, own.can_ids, own.columns, own.marks
        self.soc_scale, self.stationary = own.soc_scale, own.stationary

    def encode(self, samples: Samples) -> Frames:
        return self.table.encode(samples)


_DALY = table("daly")
_DALY.polls = tuple(
    Poll(EXTENDED | 0x18000140 | data_id << 16, bytes(8), period_s) for data_id, period_s in _DALY_READS.items()
)
PLUGINS = (*map(table, ("bmw-i3", "imiev", "pylontech", "tesla-model3")), _DALY)
