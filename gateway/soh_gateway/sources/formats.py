"""CAN log formats: how one line of each is read."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from soh_gateway.core.frames import EXTENDED, Frames

_SECONDS = r"(?P<time>-?\d{1,12}(?:\.\d+)?)"


@dataclass(frozen=True)
class LogFormat:
    """`frame` matches a line with a data frame, and `other` one that rightly has none.

    `frame` has the groups time, id and data, and may have bus, length and extended (not empty for a
    29-bit identifier). Without `length`, all of the data counts.
    """

    name: str
    frame: re.Pattern[str]
    other: re.Pattern[str]
    tick_s: float = 1.0
    wraps_at_s: float | None = None
    filler: str = ""  # what stands between the data bytes, beside spaces

    def can_id(self, line: re.Match[str]) -> int:
        """The id of a frame, marked if it is extended."""
        number = int(line["id"], 16)
        is_extended = number > 0x7FF or ("extended" in self.frame.groupindex and line["extended"])
        return number | EXTENDED if is_extended else number

    def bus(self, line: re.Match[str]) -> str:
        """The name of a frame's bus; empty where the log has only one."""
        return line["bus"] if "bus" in self.frame.groupindex else ""

    def payload(self, line: re.Match[str]) -> bytes:
        """The data of a frame. Raises ValueError if it is damaged."""
        text = line["data"].replace("0x", "")
        data = bytes.fromhex(text.replace(self.filler, " ") if self.filler else text)
        length = int(line["length"]) if "length" in self.frame.groupindex else len(data)
        if length > min(8, len(data)):
            raise ValueError("wrong length")
        return data[:length]


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE | re.ASCII)


FORMATS = (
    LogFormat(
        "candump-log",
        _pattern(
            rf"\s*\({_SECONDS}\)\s+(?P<bus>\S+)\s+(?P<id>[\dA-F]{{3}}|(?P<extended>[01][\dA-F]{{7}}))"
            r"#(?P<data>[\dA-F]*)(?:_[\dA-F])?(?:\s+[RT])?\s*$"
        ),
        _pattern(r"\s*\(\S+\)\s+\S+\s+(?:[\dA-F]+#[R#]|[2-3][\dA-F]{7}#)"),  # remote, FD and error frames
    ),
    LogFormat(
        "savvycan-csv",
        _pattern(
            r"(?P<time>-?\d{1,18}),(?:0x)?(?P<id>[01]?[\dA-F]{1,7}),(?:false|(?P<extended>true)),(?:[RT]x,)?"
            r"(?P<bus>\d+),(?P<length>\d)(?P<data>(?:,[\dA-F]{2})*),*\s*$"
        ),
        _pattern(r"Time Stamp,ID,Extended,"),
        tick_s=1e-6,
        filler=",",
    ),
    LogFormat(
        "crtd",
        _pattern(
            rf"{_SECONDS} (?P<bus>\d?)[RT](?:11|(?P<extended>29)) (?P<id>[01]?[\dA-F]{{1,7}})"
            r"(?P<data>(?: [\dA-F]{2})*)\s*$"
        ),
        _pattern(r"[\d.]+ \d?C[A-Z]{2}\b"),
    ),
    LogFormat(
        "semicolon-csv",
        _pattern(rf"{_SECONDS};[RT]X;0x(?P<id>[01]?[\dA-F]{{1,7}});(?P<length>\d)(?P<data>(?:;0x[\dA-F]{{2}})*);*\s*$"),
        _pattern(r"Time_stamp;Type;ID"),
        wraps_at_s=2**32 / 1e6,
        filler=";",
    ),
)


def recognise(lines: Sequence[str]) -> LogFormat | None:
    """The format that most of a log's first lines are in."""

    def matches(candidate: LogFormat) -> int:
        return sum(bool(candidate.frame.match(line) or candidate.other.match(line)) for line in lines)

    best = max(FORMATS, key=matches)
    return best if matches(best) else None


def candump_lines(frames: Frames, bus: str = "can0") -> Iterator[str]:
    """The frames as lines of a `candump-log`."""
    for row, (time_s, can_id) in enumerate(zip(frames.time_s.tolist(), frames.can_id.tolist(), strict=True)):
        name = f"{can_id ^ EXTENDED:08X}" if can_id & EXTENDED else f"{can_id:03X}"
        yield f"({time_s:.6f}) {bus} {name}#{frames.payload(row).hex().upper()}\n"
