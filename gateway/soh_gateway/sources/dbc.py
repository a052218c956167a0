"""Signals from a DBC file. Only the lines that they need are parsed, so a flaw elsewhere does no harm."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from soh_gateway.api.errors import InputError, suggest
from soh_gateway.api.frames import EXTENDED
from soh_gateway.can.pgn import pgn
from soh_gateway.can.signals import Bits, Signal
from soh_gateway.files import read_lines

_MESSAGE = re.compile(r"\s*BO_\s+(?P<id>\d+)\s+(?P<name>\w+)\s*:")
_SIGNAL = re.compile(r"\s*SG_\s+(?P<name>\w+)\s*(?P<role>M|m\d+M?)?\s*:")
_REMARK = re.compile(r"\s*(?:SIG_VALTYPE_|SG_MUL_VAL_)\s+(?P<id>\d+)\s+(?P<name>\w+)")
_J1939 = re.compile(r'\s*BA_(?:DEF_DEF_)?\s+"(?:ProtocolType|VFrameFormat)"\s+"J1939')
_FORMATS = re.compile(r'\s*BA_DEF_\s+BO_\s+"VFrameFormat"\s+ENUM(?P<names>.*)')
_FORMAT = re.compile(r'\s*BA_\s+"VFrameFormat"\s+BO_\s+(?P<id>\d+)\s+(?P<index>\d+)')
_UNSENT = "VECTOR__INDEPENDENT_SIG_MSG"
_MOST_VARIANTS = 256  # multiplexer values under which one signal is sent


class Dbc:
    """A file's lines, by message and signal."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._signals: list[tuple[re.Match[str], re.Match[str], int]] = []  # with its message and line number
        self._remarks: list[re.Match[str]] = []
        self._attributes: list[str] = []
        message = None
        for number, line in enumerate(read_lines(path), 1):
            if re.match(r"\s*BO_\b", line):
                message = _MESSAGE.match(line)
            elif message and message["name"] != _UNSENT and (signal := _SIGNAL.match(line)):
                self._signals.append((message, signal, number))
            elif remark := _REMARK.match(line):
                self._remarks.append(remark)
            elif "VFrameFormat" in line or "ProtocolType" in line:
                self._attributes.append(line)
        if not self._signals:
            raise InputError(f"{path}: no message with a signal was found. Is it a DBC file?")

    def signals(self, column: str, name: str) -> list[Signal]:
        """The signal `name` or `message.name`, once for each multiplexer value under which it is sent."""
        found = [entry for entry in self._signals if name in (entry[1]["name"], _full_name(*entry[:2]))]
        if not found:
            known = [_full_name(*entry[:2]) if "." in name else entry[1]["name"] for entry in self._signals]
            raise InputError(f"{self._path} has no signal {name!r}. {suggest(name, known)}")
        if len(choices := sorted({_full_name(*entry[:2]) for entry in found})) > 1:
            raise InputError(f"{self._path} has {name!r} in several messages. Name one of: {', '.join(choices)}")
        head, line, number = found[0]
        try:
            signals = list(_translated(column, self._parse(head, line["name"]), line["name"]))
            has_root = any(message is head and signal["role"] == "M" for message, signal, _ in self._signals)
            if (line["role"] or "").startswith("m") and not (has_root and signals and signals[0].when):
                raise ValueError("it is multiplexed, but its message has no readable line for a multiplexer, marked M")
            return signals
        except Exception as error:  # cantools raises many kinds
            raise InputError(f"{self._path}: line {number}: {name} cannot be used: {error}") from None

    def j1939_ids(self) -> set[int]:
        """The ids of the J1939 messages that their PGN identifies: those whose PGN no other message has."""
        defined = "".join(match["names"] for match in map(_FORMATS.match, self._attributes) if match)
        names = dict(enumerate(re.findall(r'"(.*?)"', defined)))
        formats = {_can_id(one): names.get(int(one["index"])) for one in map(_FORMAT.match, self._attributes) if one}
        default = "J1939PG" if any(map(_J1939.match, self._attributes)) else None
        can_ids = [can_id for can_id in {_can_id(message) for message, _, _ in self._signals} if can_id >= EXTENDED]
        uses = Counter(map(pgn, can_ids))
        return {one for one in can_ids if (formats.get(one) or default) == "J1939PG" and uses[pgn(one)] == 1}

    def _parse(self, head: re.Match[str], name: str) -> Any:
        import cantools

        # Only these remarks say what a nested multiplexer selects. Without them, every signal depends on the plain one.
        is_nested = any(remark["id"] == head["id"] and "SG_MUL_VAL_" in remark[0] for remark in self._remarks)
        selector = r"(m\d+)?M" if is_nested else "M"
        kept = [
            signal
            for message, signal, _ in self._signals
            if message is head and (signal["name"] == name or re.fullmatch(selector, signal["role"] or ""))
        ]
        names = {signal["name"] for signal in kept}
        remarks = [remark for remark in self._remarks if remark["id"] == head["id"] and remark["name"] in names]
        lines = [head.string.rstrip(), *(match.string.rstrip() for match in (*kept, *remarks))]
        text = re.sub(rf"(BO_|SIG_VALTYPE_|SG_MUL_VAL_)\s+{head['id']}\b", rf"\1 {_can_id(head)}", "\n".join(lines))
        database: Any = cantools.database.load_string(text + "\n", "dbc", strict=False)
        return database.messages[0]


def _can_id(line: re.Match[str]) -> int:
    """A message's id. Some tools leave out the flag of a 29-bit id, so it is added."""
    return int(line["id"]) | EXTENDED * (int(line["id"]) > 0x7FF)


def _full_name(message: re.Match[str], signal: re.Match[str]) -> str:
    return f"{message['name']}.{signal['name']}"


def _translated(column: str, message: Any, name: str) -> Iterator[Signal]:
    signal = level = message.get_signal_by_name(name)
    selectors: list[list[tuple[Bits, int]]] = []
    while level.multiplexer_signal and len(selectors) < len(message.signals):
        values, level = level.multiplexer_ids, message.get_signal_by_name(level.multiplexer_signal)
        selectors.append([(_bits(level), value) for value in values])
    variants = list(itertools.islice(itertools.product(*selectors), _MOST_VARIANTS + 1))
    if len(variants) > _MOST_VARIANTS:
        raise ValueError(f"it is sent under more than {_MOST_VARIANTS} multiplexer values")
    if signal.is_float and signal.length not in (32, 64):
        raise ValueError("a floating-point signal must have 32 or 64 bits")
    can_id = message.frame_id | EXTENDED * message.is_extended_frame
    for when in variants:
        yield Signal(
            column, can_id, _bits(signal), float(signal.scale), float(signal.offset),
            signed=signal.is_signed, floating=signal.is_float, when=when,
        )  # fmt: skip


def _bits(signal: Any) -> Bits:
    byte, bit = divmod(signal.start, 8)
    if signal.byte_order == "little_endian":
        bits = Bits.from_lowest(signal.start, signal.length)
    else:  # `start` is its highest bit
        size = (7 - bit + signal.length + 7) // 8
        bits = Bits(byte, size, "big", shift=8 * size - (7 - bit) - signal.length, width=signal.length)
    if signal.length < 1 or bits.byte + bits.size > 8:
        raise ValueError("it does not lie within the 8 bytes of a classic CAN frame")
    return bits
