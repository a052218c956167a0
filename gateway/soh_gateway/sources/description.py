"""A broadcast protocol described as data: in a `[[battery]]` table, or in a TOML file of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, Literal, cast

from soh_gateway.api.errors import InputError
from soh_gateway.api.fields import Key, Table
from soh_gateway.api.frames import EXTENDED
from soh_gateway.api.interfaces import IDENTITY_KEYS
from soh_gateway.api.samples import POSSIBLE
from soh_gateway.api.values import SocScale
from soh_gateway.can.pgn import ByPgn
from soh_gateway.can.signals import Bits, Broadcast, Checksum, Selectors, Signal, TextPart, byte_sum, crc8
from soh_gateway.config.batteries import DESCRIPTION_KEYS, Description
from soh_gateway.config.toml_file import read_toml
from soh_gateway.sources.dbc import Dbc

_FIELD_KEYS = ("byte", "size", "order", "shift", "bit", "width")
_PLACE_KEYS = ("id", "extended", *_FIELD_KEYS, "when")
_VALUE_KEYS = ("signed", "scale", "offset", "missing", "range", "stale_s", "fallback")
_LARGEST = 1e12


def read_protocol(path: Path) -> Broadcast:
    """The protocol that a TOML file describes, named after the file."""
    return described_protocol(path.stem, read_toml(path, "Check the path of the protocol"), str(path), path.parent)


def described_protocol(name: str, values: Mapping[str, Any], place: str, folder: Path) -> Broadcast:
    """The protocol that some keys describe. `place` begins messages, and a DBC file's path starts from `folder`."""
    top = Table(values, place, (*DESCRIPTION_KEYS, "marks"))
    keys = top.read(Description)
    dbc = Dbc(folder / keys.dbc) if keys.dbc else None
    given = top.required("signals", dict)
    columns = Table(given, f"{place}: signals", POSSIBLE)
    for column in ("voltage_v", "current_a"):
        if not given.get(column):
            columns.fail(f"{column} is missing. A protocol needs voltage_v and current_a")
    named = [
        (name_in_dbc, replace(signal, part=part))
        for column, entries in given.items()
        for part, entry in enumerate(_listed(entries))
        for name_in_dbc, signal in _signals(column, entry, f"{columns.place}: {column}", dbc)
    ]
    _refuse_overlap(named, columns)
    by_pgn = {signal.can_id for name_in_dbc, signal in named if name_in_dbc} & dbc.j1939_ids() if dbc else set()
    signals = [_with_j1939_sentinel(signal) if signal.can_id in by_pgn else signal for _, signal in named]
    marks, texts = top.optional("marks", list), keys.identity or {}
    Table(texts, f"{place}: identity", IDENTITY_KEYS)
    build = partial(ByPgn, messages=by_pgn) if by_pgn else partial(Broadcast)
    return build(
        name,
        signals,
        checksums=dict(_checksum(entry, f"{place}: checksums") for entry in keys.checksums),
        soc_scale=top.checked("soc_scale", keys.soc_scale or Description.soc_scale, SocScale),
        stationary=keys.stationary,
        marks=[dict(_mark(entry, f"{place}: marks") for entry in marks)] if marks else [],
        texts={key: [_text(part, f"{place}: identity: {key}") for part in _listed(texts[key])] for key in texts},
    )


def _refuse_overlap(named: Sequence[tuple[str | None, Signal]], table: Table) -> None:
    """Refuses two signals that share bits, unless one is the other's fallback or they are one field in one unit."""
    for (name, one), (other_name, other) in combinations(named, 2):
        if one.can_id != other.can_id or _exclusive(one.when, other.when):
            continue
        mask, other_mask = one.bits.placed(), other.bits.placed()
        is_same = mask == other_mask and one.name.split("_")[-1] == other.name.split("_")[-1]
        if mask & other_mask and not is_same and not (one.name == other.name and one.fallback != other.fallback):
            first, second = (f"{s.name} ({n})" if n else s.name for n, s in ((name, one), (other_name, other)))
            table.fail(
                f"{first} and {second} overlap in the frame {one.can_id & ~EXTENDED:#x}, so one of them would be read "
                "wrongly. Correct its start bit, length, byte order or multiplexer"
            )


def _exclusive(one: Selectors, other: Selectors) -> bool:
    """Whether no frame can have both sets of multiplexer values."""
    return any((a.placed(x) ^ b.placed(y)) & a.placed() & b.placed() for a, x in one for b, y in other)


def _with_j1939_sentinel(signal: Signal) -> Signal:
    """In J1939, whole bytes of ones in an unsigned value mean "not available"."""
    if signal.signed or signal.bits.count % 8:
        return signal
    return replace(signal, missing=(*signal.missing, (1 << signal.bits.count) - 1))


def _listed(entries: object) -> list[Any]:
    return entries if isinstance(entries, list) else [entries]


def _table(entry: object, place: str, known: tuple[str, ...]) -> Table:
    if not isinstance(entry, dict):
        raise InputError(f"{place}: {repr(entry)[:40]} must be a table in braces, with some of: {', '.join(known)}")
    return Table(entry, place, known)


def _signals(column: str, entry: Any, place: str, dbc: Dbc | None) -> list[tuple[str | None, Signal]]:
    """The signals of one entry, each with its name in the DBC file if it is from there."""
    entry = {"signal": entry} if isinstance(entry, str) else entry
    if isinstance(entry, dict) and "signal" in entry:
        table = Table(entry, place, ("signal", *_VALUE_KEYS))
        if dbc is None:
            table.fail('a signal is named, but no DBC file. Add dbc = "FILE" above the signals')
        found = dbc.signals(column, table.required("signal", str))
    else:
        table = _table(entry, place, ("signal", *_PLACE_KEYS, *_VALUE_KEYS))
        found = [Signal(column, _can_id(table), _bits(table), when=_selectors(entry, place))]
    return [(entry.get("signal"), _adjusted(signal, table)) for signal in found]


def _whole(table: Table, key: str, default: int | None, low: int, high: int) -> int:
    return cast(int, table.value(Key(key, Annotated[int, (low, high)], MISSING if default is None else default)))


def _can_id(table: Table) -> int:
    can_id = _whole(table, "id", None, 0, 0x1FFF_FFFF)
    return can_id | EXTENDED * (can_id > 0x7FF or bool(table.optional("extended", bool)))


def _bits(table: Table) -> Bits:
    if table.optional("bit", int) is not None:
        if any(table.has(key) for key in ("byte", "size", "order", "shift")):
            table.fail("give either bit and width, or byte with size, order, shift and width")
        bit = _whole(table, "bit", None, 0, 63)
        return Bits.from_lowest(bit, _whole(table, "width", None, 1, 64 - bit))
    byte = _whole(table, "byte", None, 0, 7)
    size = _whole(table, "size", 1, 1, 8 - byte)
    order = table.optional("order", str) or ("big" if size == 1 else None)
    if order not in ("big", "little"):
        table.fail('a field of several bytes needs order = "big" or "little"')
    shift = _whole(table, "shift", 0, 0, 8 * size - 1)
    width = _whole(table, "width", 8 * size - shift, 1, 8 * size - shift)
    return Bits(byte, size, cast(Literal["big", "little"], order), shift=shift, width=width)


def _selectors(entry: Mapping[str, Any], place: str) -> Selectors:
    if "when" not in entry:
        return ()
    table = _table(entry["when"], f"{place}: when", (*_FIELD_KEYS, "equals"))
    bits = _bits(table)
    return ((bits, _whole(table, "equals", None, 0, (1 << min(bits.count, 63)) - 1)),)


def _text(entry: Any, place: str) -> TextPart:
    table = _table(entry, place, ("id", "extended", "byte", "size", "when"))
    byte = _whole(table, "byte", 0, 0, 7)
    return TextPart(_can_id(table), byte, _whole(table, "size", 8 - byte, 1, 8 - byte), _selectors(entry, place))


def _mark(entry: object, place: str) -> tuple[int, int]:
    table = _table(entry, place, ("id", "extended", "length"))
    return _can_id(table), _whole(table, "length", 0, 0, 8)


def _adjusted(signal: Signal, table: Table) -> Signal:
    """The signal with an entry's own keys. `scale` and `offset` apply after a DBC file's own."""
    scale = table.number("scale", 1.0, -_LARGEST, _LARGEST)
    if not scale * signal.scale:
        table.fail("the scale is 0")
    missing, limit = table.optional("missing", list) or [], 1 << signal.bits.count
    if not all(type(raw) is int and -limit // 2 <= raw < limit for raw in missing):
        table.fail(f"missing must list raw values that fit {signal.bits.count} bits, like [{limit - 1:#x}]")
    valid = table.optional("range", list)
    if valid is not None and not (
        len(valid) == 2
        and all(type(end) in (int, float) and abs(end) <= _LARGEST for end in valid)
        and valid[0] < valid[1]
    ):
        table.fail("range must be the lowest and the highest valid value, like [200, 450]")
    signed = table.optional("signed", bool)
    return replace(
        signal,
        scale=scale * signal.scale,
        offset=scale * signal.offset + table.number("offset", 0.0, -_LARGEST, _LARGEST),
        signed=signal.signed if signed is None else signed,
        missing=tuple(raw % limit for raw in missing),
        valid=(valid[0], valid[1]) if valid else None,
        stale_s=table.number("stale_s", signal.stale_s, 0.01, 86_400),
        fallback=bool(table.optional("fallback", bool)),
    )


def _checksum(entry: object, place: str) -> tuple[int, Checksum]:
    table = _table(entry, place, ("id", "extended", "kind", "polynomial", "start", "final_xor"))
    kind, start = table.required("kind", str), _whole(table, "start", 0, 0, 0xFF)
    if kind == "sum":
        return _can_id(table), byte_sum(start)
    if kind != "crc8":
        table.fail(f'kind is {kind!r}, but must be "crc8" or "sum"')
    return _can_id(table), crc8(
        _whole(table, "polynomial", None, 1, 0xFF), start, _whole(table, "final_xor", 0, 0, 0xFF)
    )
