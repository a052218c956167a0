"""Charges on their way from a bay's gateway to their owner, at both ends."""

from typing import NamedTuple

from sqlite_utils import Database

from soh_gateway.api.formatting import digest
from soh_gateway.depot.bay import Visit
from soh_gateway.depot.forward_codec import ForwardedCharge
from soh_gateway.depot.summary import JOINED, UNDELIVERED
from soh_gateway.depot.visit_store import Visits
from soh_gateway.store.history import History
from soh_gateway.store.incidents import MENDINGS

FORWARDED = "forwarded"  # the boot id of the clocks of charges that came from other gateways


class Route(NamedTuple):
    """From a gateway to its owner's present record."""

    gateway: str
    owner: str
    record: str | None


class Forwards:
    """At the owner, a session and a bay have their gateway's id in front. Times are UTC."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def undelivered(self, owner: str) -> list[str]:
        """The sessions that the owner has not confirmed as they now stand, oldest first."""
        return [session for (session,) in self._db.execute(f"select session {UNDELIVERED} order by 1", [owner])]

    def parcel(self, session: str, revision: int) -> ForwardedCharge:
        """A charge of this gateway's, for the owner."""
        sql = f"select source, vin, from_s + utc_offset_s, until_s + utc_offset_s {JOINED} where session = ?"
        bay, vin, from_s, until_s = self._db.execute(sql, [session]).fetchone()
        return ForwardedCharge(session, revision, bay, vin, from_s, until_s, History(self._db, bay).load(session))

    def mark_delivered(self, session: str, until_s: float, route: Route) -> None:
        """Notes the owner's receipt."""
        self._db.execute(
            """update visits set delivered_as = ?, owner = ?, owner_record = ?, delivered_until_s = ?
               where charge = (select id from charges where session = ?)""",
            [*route, until_s, session],
        )
        self._db.execute("update charges set analysed = true where session = ?", [session])

    def doubt_receipts(self, route: Route) -> None:
        """Forgets those of the owner's earlier records. A charge that went under another id would come twice."""
        sql = "update visits set owner = null where delivered_as = ? and owner = ? and owner_record is not ?"
        self._db.execute(sql, route)

    def record(self) -> str:
        """Changes whenever this record may have lost charges: when it is begun anew, recovered or restored."""
        begun = self._db.execute("select boot_id, base_s from clocks where id > 0 order by id limit 1").fetchall()
        mended = self._db.execute("select time_s from incidents where kind in (?, ?) order by id", MENDINGS).fetchall()
        return digest([begun, mended], 10)

    def forget_messages(self, topic: str, *, unsent_too: bool = False) -> None:
        """Deletes a topic's messages from the outbox. The last of all stays, so that no `seq` is used twice."""
        old = "topic = ? and (sent or ?) and seq < (select max(seq) from outbox)"
        self._db.execute(f"delete from outbox where {old}", [topic, unsent_too])

    def receive(self, gateway: str, parcel: ForwardedCharge) -> None:
        """Records another gateway's charge, once. Of a later revision, the dates are taken."""
        db, session, charge = self._db, f"{gateway}.{parcel.session}", parcel.charge
        known = db.execute(f"select charges.id, revision, clock, end_s {JOINED} where session = ?", [session])
        if row := known.fetchone():
            number, revision, clock, end_s = row
            if revision is None or parcel.revision <= revision:
                return
            shift_s = charge.end_s - end_s
            if (dated := self._clock(shift_s)) != clock:
                db.execute("update charges set clock = ?, redated = analysed where id = ?", [dated, number])
                Visits(db).distrust(number)
        else:
            visit = Visit(parcel.vin, parcel.from_s, parcel.until_s)
            number, shift_s = Visits(db).add(f"{gateway}.{parcel.bay}", charge, self._clock(0), visit), 0
            db.execute("update charges set session = ? where id = ?", [session, number])
        values = [parcel.from_s - shift_s, parcel.until_s - shift_s, parcel.revision, number]
        db.execute("update visits set from_s = ?, until_s = ?, revision = ?, settled = false where charge = ?", values)

    def _clock(self, offset_s: float) -> int:
        """Such clocks are numbered downwards from 0, since the highest is the gateway's own."""
        sql = "select id from clocks where boot_id = ? and abs(utc_offset_s - ?) < 1"
        if row := self._db.execute(sql, [FORWARDED, offset_s]).fetchone():
            return int(row[0])
        number: int = self._db.execute("select min(coalesce(min(id), 1), 1) - 1 from clocks").fetchone()[0]
        self._db.execute("insert into clocks values (?, ?, 0, ?, null)", [number, FORWARDED, offset_s])
        return number
