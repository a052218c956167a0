"""Stores the visit of each charge at a bay, and the claims that say which vehicle it belongs to."""

from collections.abc import Collection, Mapping
from typing import Any

from sqlite_utils import Database

from soh_gateway.api.charge import Charge
from soh_gateway.depot.attribution import Claim, ClaimBasis, DepotCharge
from soh_gateway.depot.summary import JOINED
from soh_gateway.sessions.visits import Visit
from soh_gateway.store.charges import ChargeStore
from soh_gateway.store.clocks import last_clock
from soh_gateway.store.history import History

_CLAIM_UTC = "claims.time_s + coalesce((select utc_offset_s from clocks as own where own.id = claims.clock), 0)"


class Visits:
    """The tables `visits` and `claims`. A visit's times go in by the clock of its charge, and all others are UTC."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def add(self, source: str, charge: Charge, clock: int, visit: Visit) -> int:
        """Records a charge as nobody's, and returns its number."""
        number = ChargeStore(self._db, source).add_charge(charge, clock, None)
        values = [number, visit.vin, visit.from_s, visit.until_s]
        self._db.execute("insert into visits (charge, vin, from_s, until_s) values (?, ?, ?, ?)", values)
        return number

    def close(self, source: str, visit: Visit) -> None:
        """Notes when a vehicle left, for the charges that had ended before."""
        own = "from_s = ? and (select source from charges where id = charge) = ?"
        sql = f"update visits set until_s = ?, settled = false where {own}"
        self._db.execute(sql, [visit.until_s, visit.from_s, source])

    def add_claim(self, claim: Claim, about: DepotCharge | tuple[str, float], *, is_now: bool = False) -> None:
        """Stores a claim about a charge, or a bay at a time. A time that `is_now` moves if the clock is set later."""
        values: list[Any]
        if isinstance(about, DepotCharge):
            values = [about.number, None, None, None]
        elif is_now and (clock := last_clock(self._db)):
            values = [None, about[0], clock.id, about[1] - clock.utc_offset_s]
        else:
            values = [None, about[0], None, about[1]]
        self._db.execute("insert into claims values (null, ?, ?, ?, ?, ?, ?)", [*values, claim.battery, claim.basis])

    def claims(self, charge: DepotCharge) -> list[Claim]:
        """The claims about a charge, in the order of their entry."""
        sql = f"select from_s + utc_offset_s, until_s + utc_offset_s {JOINED} where charges.id = ?"
        from_s, until_s = self._db.execute(sql, [charge.number]).fetchone()
        return self.claims_at(charge.source, from_s, until_s, charge.number)

    def claims_at(self, source: str, from_s: float, until_s: float, number: int | None = None) -> list[Claim]:
        """The claims about a bay between two times."""
        at_bay = f"charge is null and source = ? and {_CLAIM_UTC} > ? and {_CLAIM_UTC} <= ?"
        sql = f"select battery, ground from claims where charge = ? or ({at_bay}) order by id"
        rows = self._db.execute(sql, [number, source, from_s, until_s])
        return [Claim(battery, ClaimBasis(basis)) for battery, basis in rows]

    def bays(self) -> set[str]:
        """The bays that have had a charge."""
        return {bay for (bay,) in self._db.execute("select distinct source from visits join charges on id = charge")}

    def by_session(self, session: str) -> list[DepotCharge]:
        """The charge with this id, if there is one."""
        return self._charges("session = ?", session)

    def at(self, source: str, time_s: float) -> list[DepotCharge]:
        """The charges that a claim about a bay at this time is about."""
        within = "from_s + utc_offset_s < ? and ? <= until_s + utc_offset_s"
        return self._charges(f"source = ? and {within}", source, time_s, time_s)

    def around(self, charge: DepotCharge, battery: str | None) -> list[DepotCharge]:
        """The charges that are claimed for a vehicle and overlap this one."""
        overlaps = "start_s + utc_offset_s < ? and end_s + utc_offset_s > ?"
        return self._charges(f"claimed = ? and {overlaps}", battery, charge.end_s, charge.start_s)

    def unsettled(self) -> list[DepotCharge]:
        """The charges whose vehicle is still to be decided."""
        return self._charges("not settled")

    def unannounced(self) -> list[DepotCharge]:
        """The unassigned charges for which no message has been queued."""
        return self._charges("(not analysed or redated) and battery is null")

    def _charges(self, where: str, *parameters: Any) -> list[DepotCharge]:
        columns = "charges.id, session, source, start_s + utc_offset_s, end_s + utc_offset_s, vin, claimed, ground"
        rows = self._db.execute(f"select {columns}, battery {JOINED} where {where}", parameters).fetchall()
        return [
            DepotCharge(number, session, source, start_s, end_s, vin, Claim(claimed, ClaimBasis(basis)), battery)
            for number, session, source, start_s, end_s, vin, claimed, basis, battery in sorted(rows)
        ]

    def unsettle_by_vin(self, vins: Mapping[str, str], vehicles: Collection[str]) -> None:
        """Unsettles the charges whose VIN the list now reads otherwise. A vehicle that left it keeps its own."""
        sql = "select distinct vin, claimed, ground from visits where vin is not null"
        for vin, claimed, basis in self._db.execute(sql).fetchall():
            has_left = claimed is not None and claimed not in vehicles and vin not in vins
            if not has_left and (vins.get(vin) != claimed or (claimed and basis < ClaimBasis.VIN)):
                self._db.execute("update visits set settled = false where vin = ? and claimed is ?", [vin, claimed])

    def unsettle_redated(self) -> None:
        """Unsettles the charges whose dates have moved."""
        own = "select id from charges where redated"
        self._db.execute(f"update visits set settled = false where charge in ({own})")

    def settle(self, charge: DepotCharge, claim: Claim) -> None:
        """Notes a charge's best claim."""
        sql = "update visits set claimed = ?, ground = ?, settled = true where charge = ?"
        self._db.execute(sql, [*claim, charge.number])

    def move(self, charge: DepotCharge, battery: str | None) -> None:
        """Puts a charge in another history, or in none. It is then published again."""
        self.request_recompute(charge.number)
        self._db.execute("update assignments set battery = ? where charge = ?", [battery, charge.number])
        self._db.execute("delete from estimates where charge = ?", [charge.number])
        self.mark(charge, analysed=False)

    def request_recompute(self, number: int) -> None:
        """Has the history that holds a charge recomputed."""
        (battery,) = self._db.execute("select battery from assignments where charge = ?", [number]).fetchone()
        if battery:
            History(self._db, battery).distrust_checkpoint()

    def mark(self, charge: DepotCharge, *, analysed: bool) -> None:
        """Notes whether its `session` message is in the outbox."""
        self._db.execute("update charges set analysed = ?, redated = false where id = ?", [analysed, charge.number])
