"""Holds a bus's frames until the main loop takes them, and notes when frames were lost."""

import math

import numpy as np

from soh_gateway.api.frames import Frames
from soh_gateway.sources.live.port import ERROR, Loss

MOST_FRAMES = 400_000  # 8 MB, and 44 s of a saturated bus
GAP_EVERY_S = 1.0  # more marks than this would defeat the thinning of samples
DEAF_S, TROUBLE_S = 5.0, 60.0
_CONTROLLER, _BUS_OFF, _RESTARTED = 0x004, 0x040, 0x100  # in an error frame's id
_OVERFLOW, _PASSIVE = 0x01, 0x10  # in its second byte
_NO_FRAMES = Frames.of([])


class FrameBuffer:
    """Keeps the frames with the given ids, or all."""

    def __init__(self, can_ids: frozenset[int] | None) -> None:
        self.dropped = self.error_frames = 0
        self.last_frame_s: float | None = None
        self._ids = np.array(sorted(can_ids), np.uint32) if can_ids else None
        self._blocks: list[Frames] = []
        self._count = 0
        self._gaps: list[float] = []
        self._gap_s = self._heard_s = self._trouble_s = -math.inf
        self._trouble = ""

    def add(self, frames: Frames, losses: list[Loss]) -> Frames:
        """Takes what a port gave. Returns the wanted frames and the last of the others, which is a sign of life."""
        if (is_error := frames.can_id & ERROR).any():
            losses = sorted(losses + self._read_errors(frames.take(is_error > 0)))
            frames = frames.take(is_error == 0)
        for time_s, count in losses:
            self.lose(time_s, count)
        if not len(frames):
            return frames
        self._heard_s = float(frames.time_s[-1])
        wanted = frames
        if self._ids is not None:
            is_wanted = self._ids.take(self._ids.searchsorted(frames.can_id), mode="clip") == frames.can_id
            if not is_wanted.all():
                wanted = frames.take(is_wanted)
                is_wanted[np.flatnonzero(~is_wanted)[-1]] = True
                frames = frames.take(is_wanted)
        if len(wanted):
            self._keep(wanted)
        return frames

    def _keep(self, frames: Frames) -> None:
        self.last_frame_s = float(frames.time_s[-1])
        if self._count + len(frames) > MOST_FRAMES:
            self.lose(self.last_frame_s, len(frames))
        else:
            self._blocks.append(frames)
            self._count += len(frames)

    def _read_errors(self, errors: Frames) -> list[Loss]:
        self.error_frames += len(errors)
        controller = np.where(errors.can_id & _CONTROLLER, errors.data[:, 1], 0)
        for rows, text in ((controller & _PASSIVE, "hears only errors"), (errors.can_id & _BUS_OFF, "went bus-off")):
            if rows.any():
                self._trouble_s = float(errors.time_s[rows > 0][-1])
                self._trouble = f"the controller {text}; check the bit rate and the wiring"
        overflows = controller & _OVERFLOW  # of one frame at least
        is_gap = (overflows | errors.can_id & (_BUS_OFF | _RESTARTED)) > 0
        return list(zip(errors.time_s[is_gap].tolist(), overflows[is_gap].tolist(), strict=True))

    def lose(self, time_s: float, count: int = 0) -> None:
        """Notes a gap, in which `count` frames are known to have been lost."""
        self.dropped += count
        if time_s >= self._gap_s + GAP_EVERY_S:
            self._gap_s = time_s
            self._gaps.append(time_s)

    def trouble(self, now_s: float) -> str | None:
        """What the controller has lately complained of, unless frames come all the same."""
        is_recent = self._trouble_s > max(self._heard_s, now_s - TROUBLE_S)
        return self._trouble if is_recent and now_s - self._heard_s >= DEAF_S else None

    def take(self) -> tuple[Frames, list[float]]:
        """The frames, and the times of the gaps."""
        blocks, gaps = self._blocks, self._gaps
        self._blocks, self._gaps, self._count = [], [], 0
        return Frames.join(blocks) if blocks else _NO_FRAMES, gaps
