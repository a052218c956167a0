"""A battery's health after each step of the fold: what the page and the report draw."""

from sqlite_utils import Database

from soh_gateway.api.values import Health
from soh_gateway.health.fold import Fold


class Trend:
    """The steps of one run of the fold. A run that `is_whole` began at the beginning, and replaces all earlier ones."""

    def __init__(self, *, is_whole: bool) -> None:
        self._is_whole = is_whole
        self._rows: list[tuple[object, ...]] = []

    def note(self, time_s: float, session: str | None, fold: Fold) -> None:
        """Takes the step just made: a charge, or without a `session` a calibration or a replacement."""
        health = fold.health
        figures = (health.soh_percent, *health.interval_percent) if isinstance(health, Health) else (None,) * 3
        reference = session if fold.checkpoint.calibrated_s == time_s else None
        self._rows.append((time_s, *figures, reference))

    def save(self, db: Database, battery: str) -> None:
        """Belongs in the transaction that saves the checkpoint."""
        if self._is_whole:
            db.execute("delete from trend where battery = ?", [battery])
        db.conn.executemany("insert into trend values (?, ?, ?, ?, ?, ?)", ((battery, *row) for row in self._rows))
