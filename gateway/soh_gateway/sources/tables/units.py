"""The units that a column may be in."""

import re
import unicodedata

Scale = tuple[float, float]  # factor and offset
NATIVE: Scale = (1.0, 0.0)


def _units(*groups: tuple[str, float]) -> dict[str, Scale]:
    return {name: (factor, 0.0) for names, factor in groups for name in names.split()}


_SECONDS = _units(
    ("s sec secs second seconds", 1), ("ms millis millisecond milliseconds", 1e-3), ("us μs", 1e-6), ("ns", 1e-9),
    ("min mins minute minutes", 60), ("h hr hrs hour hours", 3600), ("d day days", 86_400),
)  # fmt: skip
_PERCENT = _units(("% pct percent percentage", 1), ("fraction frac ratio 01 pu 1", 100), ("‰ permille", 0.1))
_BY_ENDING = {
    "v": _units(("v vdc volt volts", 1), ("mv mvolts millivolt millivolts", 1e-3), ("kv", 1e3)),
    "a": _units(
        ("a adc amp amps ampere amperes", 1), ("ma mamps milliamps milliampere", 1e-3), ("ua μa", 1e-6), ("ka", 1e3)
    ),
    "ah": _units(("ah ahr amphr amphours amperehour amperehours", 1), ("mah mahr mamphr", 1e-3), ("kah", 1e3)),
    "km": _units(("km kilometres kilometers", 1), ("mi mile miles", 1.609344), ("m metres meters", 1e-3)),
    "c": _units(("c degc oc celsius degreec degreesc degreecelsius", 1))
    | dict.fromkeys(("f", "degf", "fahrenheit"), (5 / 9, -160 / 9))
    | dict.fromkeys(("k", "degk", "kelvin"), (1.0, -273.15)),
    "pct": _PERCENT,
    "percent": _PERCENT,
    "s": _SECONDS,
    "time": _SECONDS,
    "timestamp": _SECONDS,
}
_MULTIPLE = re.compile(r"(0[.,]0*1|10+) ?(\D+)")


def plain(text: str) -> str:
    """In lower case, with ordinary forms for full-width letters, ℃ and the like."""
    return unicodedata.normalize("NFKC", text).lower().strip()


def squash(text: str) -> str:
    """Only the letters, digits and percent signs."""
    return re.sub(r"[^\w%‰]|_", "", plain(text))


def units_of(name: str) -> dict[str, Scale]:
    """The units of a column, which the end of its name tells."""
    return _BY_ENDING.get(name.rpartition("_")[2], {})


def scale_of(name: str, unit: str) -> Scale | None:
    """What turns a value in this unit, which may be like "0.1 A", into the column's own. None if it is unknown."""
    if not squash(unit):
        return NATIVE
    multiple = _MULTIPLE.fullmatch(plain(unit))
    if (scale := units_of(name).get(squash(multiple[2] if multiple else unit))) is None or "/" in unit:
        return None
    return scale[0] * (float(multiple[1].replace(",", ".")) if multiple else 1), scale[1]
