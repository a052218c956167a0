"""What header lines say about the lines after them. A time without a zone is taken as UTC."""

from dataclasses import replace

from soh_gateway.api.times import DAY_S
from soh_gateway.sources.logs import fields
from soh_gateway.sources.logs.lines import LogFormat, Pattern

_MONTHS = "jan feb mar|m.{1,2}r|mrz apr ma[yi] jun jul aug sep o[ck]t nov de[cz]"  # English and German
_MONTH = "|".join(f"(?P<m{number}>{name})" for number, name in enumerate(_MONTHS.split(), 1))
_ASC_MONTH = Pattern(rf"\s(?:{_MONTH})\s")
_ASC_CLOCK = Pattern(r"\s(\d\d?):(\d\d):(\d\d)(?:\.(\d{1,3})\d*)?(?:\s+([ap])m)?")
_ASC_DAY, _ASC_YEAR = Pattern(r"\s(\d\d?)\s"), Pattern(r"\s(\d{4})\b")
_ASC_ZONE = Pattern(r"(?:\s|GMT|UTC)([+-])(\d\d):?(\d\d)\b")
_ASC_BASE = Pattern(r"\s*base\s+(hex|dec)(?:\s+timestamps\s+(\w+))?")
_BUSMASTER_DATE = Pattern(r"\*+START DATE AND TIME (\d\d?):(\d\d?):(\d{4}) (\d\d?):(\d\d?):(\d\d?):(\d{1,3})")
_PCAN_START = Pattern(r";\$STARTTIME=(\d{1,6}(?:[.,]\d+)?)\s*$")
_PCAN_DAYS_TO_1970 = 25_569


def _with_base(form: LogFormat, *, decimal_ids: bool, decimal_data: bool) -> LogFormat:
    return replace(
        form,
        read_id=fields.decimal_id if decimal_ids else fields.hex_id,
        read_data=fields.decimal_bytes if decimal_data else bytes.fromhex,
        even_bytes=not decimal_data,
    )


def _asc_date(text: str) -> float | None:
    """Of "Thu Nov 9 08:36:33.5 pm 2023" or "Thu, 09 Nov 2023 20:36:33 GMT". After the point are milliseconds."""
    month, day, year, clock = (part.search(text) for part in (_ASC_MONTH, _ASC_DAY, _ASC_YEAR, _ASC_CLOCK))
    if not (month and month.lastgroup and day and year and clock):
        return None
    hour, minute, second, millisecond = (int(part or 0) for part in clock.groups()[:4])
    if clock[5]:
        hour = hour % 12 + 12 * (clock[5].lower() == "p")
    time_s = fields.utc(int(year[1]), int(month.lastgroup[1:]), int(day[1]), hour, minute, second, millisecond)
    zone = _ASC_ZONE.search(text)
    return time_s - (int(zone[1] + "1") * (3600 * int(zone[2]) + 60 * int(zone[3])) if zone else 0)


def asc(form: LogFormat, text: str) -> LogFormat:
    """Stamps count from the first trigger block if it has a date, else from the file's."""
    start = text.lstrip().lower()
    if base := _ASC_BASE.match(start):
        form = _with_base(form, decimal_ids=base[1] == "dec", decimal_data=base[1] == "dec")
        return replace(form, deltas=base[2] == "relative")
    if start.startswith("date"):
        return replace(form, start_s=_asc_date(text) or 0.0, start_is_final=False)
    if start.startswith("begin") and not form.start_is_final:
        start_s = _asc_date(text)
        return replace(form, start_s=form.start_s if start_s is None else start_s, start_is_final=True)
    return form


def busmaster(form: LogFormat, text: str) -> LogFormat:
    """System time is the time of day; absolute time counts from the start, and relative from the line before."""
    if date := _BUSMASTER_DATE.match(text):
        day, month, year, *clock = map(int, date.groups())
        return replace(form, start_s=fields.utc(year, month, day, *clock))
    setting = text.strip().strip("*").upper()
    if setting in ("HEX", "DEC"):
        return _with_base(form, decimal_ids=setting == "DEC", decimal_data=setting == "DEC")
    if setting in ("SYSTEM MODE", "ABSOLUTE MODE", "RELATIVE MODE"):
        wrap = fields.MIDNIGHT if setting == "SYSTEM MODE" else None
        return replace(form, wrap=wrap, deltas=setting == "RELATIVE MODE")
    return form


def pcan(form: LogFormat, text: str) -> LogFormat:
    if start := _PCAN_START.match(text):
        return replace(form, start_s=round((fields.decimal_comma(start[1]) - _PCAN_DAYS_TO_1970) * DAY_S, 4))
    return form


def pp2can(form: LogFormat, text: str) -> LogFormat:
    if "Id format" in text:
        return _with_base(form, decimal_ids="Id format: DEC" in text, decimal_data="Data format: DEC" in text)
    return form
