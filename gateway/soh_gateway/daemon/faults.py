"""Faults of the gateway itself, as alerts under each source's topic and as the `problems` of its status."""

from collections.abc import Collection, Iterable

from sqlite_utils import Database

from soh_gateway.api.values import Message
from soh_gateway.messages.payloads import Fields
from soh_gateway.store import incidents
from soh_gateway.store.database import transaction
from soh_gateway.store.outbox import Outbox

Problem = tuple[str, str]  # its kind and its message


class Faults:
    """Queues an alert when a problem begins, and again after a restart only if that was long ago."""

    def __init__(self, db: Database, gateway: str, sources: Iterable[str], bays: Collection[str] = ()) -> None:
        self._db = db
        self._outbox = Outbox(db)
        self._gateway = gateway
        self._sources = list(sources)
        self._bays = bays
        self._posted: set[Problem] | None = None

    def messages(self, kind: str, text: str, time_s: float) -> list[Message]:
        """The alerts as they would next go into the outbox."""
        body: Fields = {"kind": kind, "message": text}
        alerts = ((name, "alert", body | {"battery": None} if name in self._bays else body) for name in self._sources)
        return self._outbox.numbered(self._gateway, time_s, *alerts)

    def post(self, kind: str, text: str, time_s: float) -> None:
        """Queues an alert."""
        with transaction(self._db):
            for message in self.messages(kind, text, time_s):
                self._outbox.add(message)

    def post_new(self, problems: Iterable[Problem], now_s: float) -> None:
        """Queues the alerts of new problems, and of the incidents that a recovery has noted."""
        present = list(problems)
        if self._posted is not None and self._posted.issuperset(present):
            return
        with transaction(self._db):
            for kind, text in present:
                incidents.add_unless_known(self._db, kind, text, now_s)
            for incident in incidents.take_unpublished(self._db):
                self.post(*incident)
        self._posted = set(present)
