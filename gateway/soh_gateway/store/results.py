"""What the fold has given for each event of a battery's history: estimates, the SOH trend and kept checkpoints."""

import json
from collections.abc import Sequence
from dataclasses import astuple, dataclass

from sqlite_utils import Database

from soh_gateway.api.values import Declined, Health
from soh_gateway.health.checkpoint import Checkpoint
from soh_gateway.health.fold import Answers
from soh_gateway.store.history import ChargeRef, Event, Progress

KEEP_EVERY = 16  # events from one kept checkpoint to the next; a power of two


@dataclass(frozen=True)
class Result:
    """What one event gave. Only a charge has `answers`, and it `is_reference` if it stood in for a capacity test."""

    event: Event
    health: Health | Declined
    answers: Answers
    is_reference: bool


class Results:
    """One battery's rows in `estimates`, `trend` and `kept_checkpoints`, which always change together."""

    def __init__(self, db: Database, battery: str) -> None:
        self._db = db
        self._battery = battery

    def latest_kept(self, wanted: Sequence[Progress]) -> tuple[Progress, Checkpoint] | None:
        """The last kept checkpoint that was made with one of these inputs."""
        sql = "select position, inputs, fold from kept_checkpoints where battery = ? order by position desc"
        for position, inputs, text in self._db.execute(sql, [self._battery]).fetchall():
            if (progress := Progress(position, inputs)) in wanted and (checkpoint := Checkpoint.from_json(text)):
                return progress, checkpoint
        return None

    def save(self, results: Sequence[Result], progress: Progress, checkpoint: Checkpoint) -> None:
        """Stores the results that led up to a checkpoint, in place of all that were there from their position on."""
        db, after = self._db, [self._battery, progress.position - len(results)]
        later = "select rowid from trend where battery = ? order by rowid limit -1 offset ?"
        db.execute(f"delete from trend where rowid in ({later})", after)
        db.execute("delete from kept_checkpoints where battery = ? and position > ?", after)
        for result in results:
            event, health, reference = result.event, result.health, None
            if isinstance(event, ChargeRef):
                self._save_answers(event, result.answers)
                reference = event.session if result.is_reference else None
            soh = (health.soh_percent, *health.interval_percent) if isinstance(health, Health) else (None,) * 3
            db.execute("insert into trend values (?, ?, ?, ?, ?, ?)", [self._battery, event.time_s, *soh, reference])
        if results and progress.position % KEEP_EVERY == 0:
            self._keep(progress, checkpoint)

    def _save_answers(self, charge: ChargeRef, answers: Answers) -> None:
        self._db.execute("delete from estimates where charge = ?", [charge.number])
        for name, answer in answers.items():
            if isinstance(answer, Declined):
                values: list[object] = [None, None, None, None, answer.code, answer.reason, None]
            else:
                values = [*astuple(answer)[:3], json.dumps(answer.evidence), None, None, answer.trend_percent]
            sql = "insert into estimates values (?, ?, ?, ?, ?, ?, ?, ?, ?)"
            self._db.execute(sql, [charge.number, name, *values])

    def _keep(self, progress: Progress, checkpoint: Checkpoint) -> None:
        """Keeps a checkpoint, and thins the earlier ones to about two for each doubling of their age.

        One whose position is a multiple of n, the highest such power of two, is kept for 4 n events.
        """
        values = [self._battery, *progress, checkpoint.to_json()]
        self._db.execute("insert into kept_checkpoints values (?, ?, ?, ?)", values)
        sql = "delete from kept_checkpoints where battery = ? and position + 4 * (position & -position) <= ?"
        self._db.execute(sql, [self._battery, progress.position])
