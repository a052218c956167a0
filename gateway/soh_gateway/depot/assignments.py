"""Gives each charge of a depot to a vehicle's history, or to none."""

from dataclasses import asdict, replace

from sqlite_utils import Database

from soh_gateway.api.errors import suggest
from soh_gateway.api.fields import Table
from soh_gateway.api.values import Battery
from soh_gateway.config import Config
from soh_gateway.depot.attribution import Claim, ClaimBasis, DepotCharge, best_claim, contradicts, rival, why_unassigned
from soh_gateway.depot.bay import Visit
from soh_gateway.depot.visit_store import Visits
from soh_gateway.messages import payloads
from soh_gateway.messages.topics import is_id
from soh_gateway.sessions.plausibility import MAY_BE_FADE, verdicts
from soh_gateway.store.clocks import ClockRow
from soh_gateway.store.database import transaction
from soh_gateway.store.history import History
from soh_gateway.store.outbox import Outbox


class Assignments:
    """Changes the assignments. The updaters' next `catch_up` works out what follows."""

    def __init__(self, db: Database, config: Config) -> None:
        self.visits = Visits(db)
        self._db = db
        self._config = config
        self._vehicles = [entry.battery.id for entry in config.batteries if entry.is_vehicle]
        self._vins = {entry.vin: entry.battery.id for entry in config.batteries if entry.vin}
        self._is_owner = config.is_depot and config.depot.owner is None
        self._has_read_list = False

    def catch_up(self) -> None:
        """Assigns what is new or in doubt, and publishes the charges that are nobody's."""
        if not self._is_owner:
            return
        with transaction(self._db):
            if not self._has_read_list:
                self.visits.doubt_vins(self._vins, self._vehicles)
            self.visits.doubt_dates()
            new = {stay.number for stay in self.visits.unannounced()}
            for stay in self.visits.unsettled():
                self._settle(stay, is_new=stay.number in new)
            for stay in self.visits.unannounced():
                self._announce(stay)
        self._has_read_list = True

    def _settle(self, stay: DepotCharge, *, is_new: bool = False) -> None:
        (stay,) = self.visits.by_session(stay.session)  # settling another may have moved it
        entered = self.visits.claims(stay)
        claim = best_claim(stay.vin, entered, self._vins)
        self.visits.settle(stay, claim)
        if entered and entered[-1].battery != claim.battery and (is_new or stay.claim != claim):
            text = f"{stay.session} was announced as {entered[-1].battery}'s, but has the VIN {stay.vin}"
            text += (
                ". The VIN holds" if claim.battery else ", which is not in the vehicle list. It counts for no vehicle"
            )
            self._post(stay, "alert", {"kind": "assignment_ignored", "message": text})
        near = (other for name in {stay.claim.battery, claim.battery} for other in self.visits.around(stay, name))
        for one in {other.number: other for other in (replace(stay, claim=claim), *near)}.values():
            battery = None if self._rival(one) else one.claim.battery
            if battery != one.battery:
                self.visits.move(one, battery)
                if battery in self._vehicles:
                    self._check_setup(one, self._config.battery(battery).battery)

    def _check_setup(self, stay: DepotCharge, vehicle: Battery) -> None:
        """A charge that does not fit its vehicle's description shows a mistake in the list, or in the assignment."""
        found = verdicts(History(self._db, stay.source).load(stay.session).samples, vehicle)
        for finding in (finding for check, finding in found.items() if finding and check != MAY_BE_FADE):
            text = f"in the charge {stay.session}, {finding.message}. If it was another vehicle's, assign it again"
            alert = {"kind": "setup_mistake", "message": text, "setting": finding.setting}
            self._post(stay, "alert", alert, vehicle.id)

    def _rival(self, stay: DepotCharge) -> DepotCharge | None:
        return rival(stay, self.visits.around(stay, stay.claim.battery))

    def _announce(self, stay: DepotCharge) -> None:
        charge = History(self._db, stay.source).load(stay.session)
        why = asdict(why_unassigned(stay.claim, stay.vin))
        unknown = {"pack": None, "pack_since": None, "vin": stay.vin, "unassigned": why}
        self._post(stay, "session", payloads.session_fields(stay.session, stay.source, charge, {}) | unknown)
        self.visits.mark(stay, analysed=True)

    def _post(self, stay: DepotCharge, level: str, fields: payloads.Fields, vehicle: str | None = None) -> None:
        """Under the vehicle's topic or, without one, the bay's."""
        body = {"battery": vehicle, **fields}
        Outbox(self._db).post(self._config.gateway, vehicle or stay.source, level, stay.end_s, body)

    def visitor(self, bay: str, visit: Visit | None, clock: ClockRow) -> dict[str, str | None]:
        """Who is plugged in at a bay, as far as is known yet."""
        if visit is None or visit.is_over:
            return {"vehicle": None, "vin": None}
        from_s, until_s = visit.from_s + clock.utc_offset_s, visit.until_s + clock.utc_offset_s
        claim = best_claim(visit.vin, self.visits.claims_at(bay, from_s, until_s), self._vins)
        return {"vehicle": claim.battery, "vin": visit.vin}

    def assign(self, table: Table, time_s: float | None) -> None:
        """Applies the command. `time_s` is its own time or the present, and None if it names a session."""
        battery, is_confirmed = self._vehicle(table), table.optional("confirm", bool)
        if time_s is None:
            session = table.required("session", str)
            if not (stays := self.visits.by_session(session)):
                table.fail(f"no charge of a bay has the id {session[:70]!r}. 'status' lists those that are unassigned")
            self.visits.add_claim(
                Claim(battery, ClaimBasis.CONFIRMED if is_confirmed else ClaimBasis.SESSION), stays[0]
            )
        else:
            bay, claim = self._bay(table), Claim(battery, ClaimBasis.CONFIRMED if is_confirmed else ClaimBasis.BAY)
            self.visits.add_claim(claim, (bay, time_s), is_now=table.optional("time", str) is None)
            stays = self.visits.at(bay, time_s)
        for stay in stays:
            if not is_confirmed and contradicts(stay.vin, battery, self._vins):
                whose = f"{self._vins[stay.vin]}'s" if stay.vin in self._vins else f"not {battery}'s"
                table.fail(f"the charge {stay.session} has the VIN {stay.vin}, which is {whose}. Check it, or confirm")
            self._settle(stay)
            if other := self._rival(self.visits.by_session(stay.session)[0]):
                text = f"{battery} was at {other.source} at that time, in the charge {other.session}"
                table.fail(f"{text}. Assign that one elsewhere first, or confirm")

    def _vehicle(self, table: Table) -> str | None:
        if owner := self._config.depot.owner:
            bay = f"{self._config.gateway}.{self._config.bays[0].battery.id}"
            table.fail(f"this gateway forwards its charges. Send that to {owner}, which names a bay like {bay}")
        if not self._is_owner:
            table.fail("this gateway is no depot: it has no [[bay]] and no vehicle list")
        if not table.has("battery"):
            table.fail("battery is missing; it must be a vehicle's id, or null for nobody")
        if (table.optional("session", str) is None) == (table.optional("bay", str) is None):
            table.fail("it needs a session or a bay, and not both")
        battery = table.optional("battery", str)
        if battery is not None and battery not in self._vehicles:
            table.fail(f"there is no vehicle {battery[:70]!r}. {suggest(battery[:70], self._vehicles)}")
        return battery

    def _bay(self, table: Table) -> str:
        """Another gateway's bays are not known before their first charge, so any name after its id passes."""
        bay, config = table.required("bay", str), self._config
        known = {entry.battery.id for entry in config.bays} | self.visits.bays()
        may_be_new = is_id(bay) and any(bay.startswith(f"{name}.") for name in config.depot.gateways)
        if bay not in known and not may_be_new:
            advice = "Another gateway's is named GATEWAY.BAY. " * bool(config.depot.gateways)
            table.fail(f"there is no bay {bay[:70]!r}. {advice}{suggest(bay[:70], known)}")
        return bay
