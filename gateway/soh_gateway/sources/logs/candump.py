"""CAN log formats."""

from collections.abc import Iterator

from soh_gateway.api.frames import EXTENDED, Frames
from soh_gateway.sources.logs.text_formats import FORMATS

__all__ = ["FORMATS", "candump_lines"]


def candump_lines(frames: Frames, bus: str = "can0") -> Iterator[str]:
    """The frames as lines of a `candump-log`."""
    for row, (time_s, can_id) in enumerate(zip(frames.time_s.tolist(), frames.can_id.tolist(), strict=True)):
        name = f"{can_id ^ EXTENDED:08X}" if can_id & EXTENDED else f"{can_id:03X}"
        yield f"({time_s:.6f}) {bus} {name}#{frames.payload(row).hex().upper()}\n"
