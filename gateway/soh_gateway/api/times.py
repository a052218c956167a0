"""Conversion between Unix seconds and ISO 8601."""

from datetime import UTC, datetime, timedelta

DAY_S = 86_400
YEAR_S = 365.25 * DAY_S
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST_S = 7_258_118_400  # the year 2200


def iso(time_s: float) -> str:
    """The time in UTC, to the whole second."""
    return (_EPOCH + timedelta(seconds=round(time_s))).strftime("%Y-%m-%dT%H:%M:%SZ")


def parse_time(text: str) -> float:
    """Unix seconds of an ISO 8601 time; one without a zone is UTC. Raises ValueError."""
    text = text.strip()
    try:
        # Without the dash, some Unix times would pass as a compact date.
        moment = datetime.fromisoformat(text if text[4:5] == "-" else "")
    except ValueError:
        raise ValueError(f"{text[:40]!r} is not an ISO 8601 time; write it like 2025-03-01T14:30:00Z") from None
    time_s = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    if not 0 <= time_s < _LAST_S:
        raise ValueError(f"{text!r} is not between the years 1970 and 2200")
    return time_s
