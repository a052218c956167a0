"""A simulated vehicle bus of 2,000 frames a second, 6 % of them from a Leaf's battery, and logs of it."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from soh_gateway import EXTENDED, Frames, Plugins, Samples
from soh_gateway.api.frames import Bytes
from soh_gateway.simulation.pack import C_RATE, Pack

FRAMES_HZ = 2_000
START_S = 1_750_000_000  # 2025-06-15T15:06:40Z
PACK = Pack(nominal_ah=115.0, cells_in_series=96)
BATTERY_HZ = {0x1DB: 100, 0x55B: 10, 0x5BC: 10, 0x5C0: 2}
_OTHER_LENGTHS = (8, 8, 8, 6, 8, 8, 4, 8, 7, 8, 8, 3, 8, 5, 8, 2)
_OTHER_HZ = (100,) * 12 + (50,) * 8 + (20,) * 8 + (10,) * 11 + (1,) * 8
_BLOCK_S = 50
_DIGITS = np.frombuffer(b"0123456789ABCDEF", np.uint8)


def bus(seconds: int) -> Iterator[Frames]:
    """One charge that fills most of the time, among 47 other ids of several lengths, some with 29 bits."""
    rng, protocol = np.random.default_rng(0), Plugins().get("protocol", "leaf")
    span = min(0.6, C_RATE * 0.9 * max(seconds - 120, 10) / 3600)
    charge = PACK.charge(92.0, (0.25, 0.25 + span), 1.0, rng)
    others = [0x0A2 + 29 * n if n % 8 != 5 else EXTENDED | 0x18FE_0021 + (n << 8) for n in range(len(_OTHER_HZ))]
    for start_s in range(0, seconds, _BLOCK_S):
        block_s = min(_BLOCK_S, seconds - start_s)
        time_s = start_s + np.arange(100 * block_s) / 100
        columns = {name: np.interp(time_s, charge.time_s, values) for name, values in charge.columns.items()}
        rounds = protocol.encode(Samples(time_s, columns))
        parts = [rounds.take(np.flatnonzero(rounds.can_id == one)[:: 100 // hz]) for one, hz in BATTERY_HZ.items()]
        parts[-1] = _with_both_temperatures(rounds, block_s)
        for number, (can_id, hz) in enumerate(zip(others, _OTHER_HZ, strict=True)):
            count, length = hz * block_s, _OTHER_LENGTHS[number % len(_OTHER_LENGTHS)]
            data = rng.integers(0, 256, (count, 8), np.uint8) * (np.arange(8) < length)
            sent_s = start_s + (np.arange(count) + rng.uniform(0, 0.9) + rng.uniform(0, 0.1, count)) / hz
            parts.append(Frames(sent_s, np.full(count, can_id, np.uint32), np.full(count, length, np.uint8), data))
        frames = Frames.join(parts)
        yield frames.take(np.argsort(frames.time_s, kind="stable"))


def _with_both_temperatures(rounds: Frames, seconds: int) -> Frames:
    """Each round has this id twice, for the highest and the lowest."""
    return rounds.take(np.flatnonzero(rounds.can_id == 0x5C0).reshape(seconds, -1)[:, :2].ravel())


def _text(text: str, shown: NDArray[np.bool_]) -> Bytes:
    return np.frombuffer(text.encode(), np.uint8) * shown[:, None]


def _number(values: NDArray[Any], width: int, base: int = 10, *, least: Any = None) -> Bytes:
    """Digits. Leading zeros beyond the `least` digits become NUL, which `_lines` leaves out."""
    places = np.arange(width)[::-1]
    higher = values.astype(np.int64)[:, None] // base**places
    digits: Bytes = _DIGITS[higher % base] * ((higher > 0) | (places < np.c_[width if least is None else least]))
    return digits


def _data(frames: Frames, before: str) -> list[Bytes]:
    shown = [frames.length > place for place in range(8)]
    pairs = [_number(frames.data[:, place], 2, 16) * shown[place][:, None] for place in range(8)]
    return [part for place in range(8) for part in (_text(before, shown[place]), pairs[place])]


def _lines(frames: Frames, *parts: str | Bytes) -> bytes:
    always = np.ones(len(frames), bool)
    table = np.hstack([_text(part, always) if isinstance(part, str) else part for part in parts])
    return table.tobytes().replace(b"\0", b"")


def _micros(frames: Frames) -> NDArray[np.int64]:
    return np.round(frames.time_s * 1e6).astype(np.int64)


def _candump(frames: Frames) -> bytes:
    seconds, micros = np.divmod(_micros(frames), 10**6)
    can_id = _number(frames.can_id % EXTENDED, 8, 16, least=np.where(frames.can_id & EXTENDED, 8, 3))
    stamp = _number(START_S + seconds, 10), ".", _number(micros, 6)
    return _lines(frames, "(", *stamp, ") can0 ", can_id, "#", *_data(frames, ""), "\n")


def _savvycan(frames: Frames) -> bytes:
    is_extended = frames.can_id >= EXTENDED
    start = _number(_micros(frames), 12, least=1), ",", _number(frames.can_id % EXTENDED, 8, 16)
    flag = _text(",true", is_extended), _text(",false", ~is_extended)
    return _lines(frames, *start, *flag, ",Rx,0,", _number(frames.length, 1), *_data(frames, ","), ",\n")


def _asc(frames: Frames) -> bytes:
    seconds, micros = np.divmod(_micros(frames), 10**6)
    stamp = np.maximum(_number(seconds, 6, least=1), ord(" ")), ".", _number(micros, 6)
    can_id = np.hstack([_number(frames.can_id % EXTENDED, 8, 16, least=1), _text("x", frames.can_id >= EXTENDED)])
    padding = (can_id == 0) * np.uint8(ord(" "))
    data = _number(frames.length, 1), *_data(frames, " ")
    return _lines(frames, *stamp, " 1  ", can_id, padding, "       Rx   d ", *data, "\r\n")


_ASC_DATE = "Sun Jun 15 03:06:40.000 pm 2025"
_ASC_HEADER = f"date {_ASC_DATE}\nbase hex  timestamps absolute\nno internal events logged\n"
_FORMATS: dict[str, tuple[str, Callable[[Frames], bytes]]] = {
    ".log": ("", _candump),
    ".csv": ("Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n", _savvycan),
    ".asc": (f"{_ASC_HEADER}Begin Triggerblock {_ASC_DATE}\n".replace("\n", "\r\n"), _asc),
}


def write_log(path: Path, frames: int) -> None:
    """The format goes by the name's ending: candump -L, SavvyCAN CSV or Vector ASC."""
    header, lines = _FORMATS[path.suffix]
    with path.open("wb") as file:
        file.write(header.encode())
        file.writelines(map(lines, bus(max(frames // FRAMES_HZ, 1))))
