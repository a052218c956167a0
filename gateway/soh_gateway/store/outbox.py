"""Every message that has been, or is still to be, published."""

import json
from collections.abc import Iterable
from typing import Any

from sqlite_utils import Database

from soh_gateway.core.values import Message
from soh_gateway.store.database import transaction


class Outbox:
    """Messages by `seq`. One stays after it is sent, so that retained state can be published again."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def last_seq(self) -> int:
        """The number of the last message; 0 before the first."""
        return int(self._db.execute("select coalesce(max(seq), 0) from outbox").fetchone()[0])

    def add(self, message: Message) -> None:
        """Queues a message under the next number."""
        payload = None if message.payload is None else json.dumps(message.payload, allow_nan=False)
        row = [message.topic, payload, message.retained]
        self._db.execute("insert into outbox (topic, payload, retained) values (?, ?, ?)", row)

    def after(self, seq: int) -> list[tuple[int, Message]]:
        """All messages with a higher number."""
        return self._select("seq > ? order by seq", seq)

    def unsent_after(self, seq: int, limit: int) -> list[tuple[int, Message]]:
        """The next messages that the broker has not acknowledged."""
        return self._select("not sent and seq > ? order by seq limit ?", seq, limit)

    def retained_state(self) -> list[tuple[int, Message]]:
        """What the broker should be holding, from what it has acknowledged."""
        latest = "select max(seq) from outbox where retained group by topic"
        return self._select(f"seq in ({latest}) and sent and payload is not null order by seq")

    def backlog(self) -> int:
        """The number of messages that the broker has not acknowledged."""
        return int(self._db.execute("select count(*) from outbox where not sent").fetchone()[0])

    def mark_sent(self, seqs: Iterable[int]) -> None:
        """Notes the broker's acknowledgements."""
        with transaction(self._db):
            self._db.conn.executemany("update outbox set sent = true where seq = ? and not sent", zip(seqs))

    def _select(self, where: str, *parameters: Any) -> list[tuple[int, Message]]:
        rows = self._db.execute(f"select seq, topic, payload, retained from outbox where {where}", parameters)
        return [(seq, Message(topic, text and json.loads(text), bool(kept))) for seq, topic, text, kept in rows]
