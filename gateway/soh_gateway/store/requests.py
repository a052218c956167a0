"""One battery's requests for a capacity test."""

from sqlite_utils import Database

from soh_gateway.api.formatting import digest
from soh_gateway.api.times import DAY_S
from soh_gateway.health.planner import Request


class Requests:
    """Opens and closes requests. The schema lets at most one be pending."""

    def __init__(self, db: Database, battery: str) -> None:
        self._db = db
        self._battery = battery

    def pending(self) -> Request | None:
        """The open request."""
        sql = "select id, reason from requests where battery = ? and state = 'pending'"
        row = self._db.execute(sql, [self._battery]).fetchone()
        return Request(*row) if row else None

    def open(self, reason: str, time_s: float, session: str | None) -> Request:
        """Opens a request. `session`, the latest, keeps its id apart from those of other databases."""
        number = self._db.table("requests").count + 1
        request = Request(f"r{number}-{digest([self._battery, session], 6)}", reason)
        values = [request.id, self._battery, reason, time_s]
        self._db.execute("insert into requests values (?, ?, ?, 'pending', ?, null)", values)
        return request

    def is_premature(self, request: Request, now_s: float) -> bool:
        """Whether a request is dated more than a day after now."""
        sql = "select opened_s > ? from requests where id = ?"
        return bool(self._db.execute(sql, [now_s + DAY_S, request.id]).fetchone()[0])

    def close(self, request: Request, state: str, time_s: float) -> Request:
        """Closes a request, and returns it in its final state."""
        self._db.execute("update requests set state = ?, closed_s = ? where id = ?", [state, time_s, request.id])
        return Request(request.id, request.reason, state)

    def last_dismissed_s(self) -> float | None:
        """When a request was last dismissed."""
        sql = "select max(closed_s) from requests where battery = ? and state = 'dismissed'"
        time_s: float | None = self._db.execute(sql, [self._battery]).fetchone()[0]
        return time_s
