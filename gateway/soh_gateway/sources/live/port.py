"""What a reader needs of an open bus."""

from typing import Protocol, TypeAlias

from soh_gateway.api.frames import EXTENDED, Frames
from soh_gateway.can.polling import Outgoing

ERROR = 0x2000_0000  # set in the id of an error frame, whose other bits and data are as in linux/can/error.h
MOST_FILTERS = 256  # the kernel takes 512

Loss: TypeAlias = tuple[float, int]  # a time, and how many frames were lost just before it


class Port(Protocol):
    """An open bus. `wait` and `send` belong to one thread. Another may `take` meanwhile."""

    def wait(self, patience_s: float, gather_s: float) -> None:
        """Waits for a frame, then up to `gather_s` for more. Raises if the bus must be opened again."""

    def take(self) -> tuple[Frames, list[Loss]]:
        """The data and error frames that have come. It neither waits nor raises."""

    def send(self, frame: Outgoing) -> None:
        """Raises OSError if the frame cannot be sent."""

    def close(self) -> None: ...


def filters(can_ids: frozenset[int] | None) -> list[tuple[int, int]]:
    """An id and a mask for each id, or none for all frames.

    If they are too many, as with J1939's source addresses, the lowest byte is left open.
    """
    for mask in (0x1FFF_FFFF, 0x1FFF_FF00):
        wanted = sorted({can_id & (mask | EXTENDED) for can_id in can_ids or ()})
        if len(wanted) <= MOST_FILTERS:
            return [(can_id, mask) for can_id in wanted]
    return []
