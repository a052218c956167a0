"""Gives each charge of a depot to a vehicle's history, or to none."""

from collections.abc import Iterable
from dataclasses import replace

from sqlite_utils import Database

from soh_gateway.api.errors import InputError, suggest
from soh_gateway.api.values import Battery
from soh_gateway.config import Config
from soh_gateway.depot.attribution import Claim, ClaimBasis, DepotCharge, best_claim, contradicts, rival, why_unassigned
from soh_gateway.depot.visit_store import Visits
from soh_gateway.messages import payloads
from soh_gateway.messages.topics import is_id
from soh_gateway.sessions.plausibility import MAY_BE_FADE, verdicts
from soh_gateway.sessions.visits import Visit
from soh_gateway.store.clocks import ClockRow
from soh_gateway.store.database import transaction
from soh_gateway.store.events import PackEvents
from soh_gateway.store.history import History
from soh_gateway.store.outbox import Outbox


class Assignments:
    """Assigns charges by VIN and by command. The health of the vehicles concerned is recomputed afterwards."""

    def __init__(self, db: Database, config: Config) -> None:
        self.visits = Visits(db)
        self._db = db
        self._config = config
        self._vehicles = [entry.battery.id for entry in config.batteries if entry.is_vehicle]
        self._vins = {entry.vin: entry.battery.id for entry in config.batteries if entry.vin}
        self._is_owner = config.is_depot and config.depot.owner is None
        self._has_read_list = False

    def catch_up(self) -> None:
        """Publishes the bays' alerts, assigns the charges that are new or unsettled, and publishes the unassigned."""
        for bay in self._config.bays:
            events = PackEvents(self._db, bay.battery.id)
            for notice in events.new_notices():
                with transaction(self._db):
                    self._post(bay.battery.id, notice.time_s, "alert", notice.alert or {})
                    events.mark_analysed(notice)
        if not self._is_owner:
            return
        with transaction(self._db):
            if not self._has_read_list:
                self.visits.unsettle_by_vin(self._vins, self._vehicles)
            self.visits.unsettle_redated()
            new = {charge.number for charge in self.visits.unannounced()}
            for charge in self.visits.unsettled():
                self._settle(charge, is_new=charge.number in new)
            for charge in self.visits.unannounced():
                self._announce(charge)
        self._has_read_list = True

    def _settle(self, charge: DepotCharge, *, is_new: bool = False) -> None:
        (charge,) = self.visits.by_session(charge.session)  # settling another may have moved it
        entered = self.visits.claims(charge)
        claim = best_claim(charge.vin, entered, self._vins)
        self.visits.settle(charge, claim)
        if entered and entered[-1].battery != claim.battery and (is_new or charge.claim != claim):
            text = f"{charge.session} was announced as {entered[-1].battery}'s, but has the VIN {charge.vin}"
            text += (
                ". The VIN holds" if claim.battery else ", which is not in the vehicle list. It counts for no vehicle"
            )
            self._post(charge.source, charge.end_s, "alert", {"kind": "assignment_ignored", "message": text})
        near = (other for name in {charge.claim.battery, claim.battery} for other in self.visits.around(charge, name))
        for one in {other.number: other for other in (replace(charge, claim=claim), *near)}.values():
            battery = None if self._rival(one) else one.claim.battery
            if battery != one.battery:
                self.visits.move(one, battery)
                if battery in self._vehicles:
                    self._check_setup(one, self._config.battery(battery).battery)

    def _check_setup(self, charge: DepotCharge, vehicle: Battery) -> None:
        """Alerts if a charge does not fit its vehicle: the vehicle list is then wrong, or the assignment."""
        found = verdicts(History(self._db, charge.source).load(charge.session).samples, vehicle)
        for finding in (finding for check, finding in found.items() if finding and check != MAY_BE_FADE):
            text = f"in the charge {charge.session}, {finding.message}. If it was another vehicle's, assign it again"
            alert = {"kind": "setup_mistake", "message": text, "setting": finding.setting}
            self._post(charge.source, charge.end_s, "alert", alert, vehicle.id)

    def _rival(self, charge: DepotCharge) -> DepotCharge | None:
        return rival(charge, self.visits.around(charge, charge.claim.battery))

    def _announce(self, charge: DepotCharge) -> None:
        loaded = History(self._db, charge.source).load(charge.session)
        why = why_unassigned(charge.claim, charge.vin)
        fields = payloads.session_fields(charge.session, charge.source, loaded, {})
        fields |= {"pack": None, "pack_since": None, "vin": charge.vin, "unassigned": why}
        self._post(charge.source, charge.end_s, "session", fields)
        self.visits.mark(charge, analysed=True)

    def _post(self, bay: str, time_s: float, level: str, fields: payloads.Fields, vehicle: str | None = None) -> None:
        """Queues a message under the vehicle's topic or, without one, the bay's."""
        body = {"battery": vehicle, **fields}
        Outbox(self._db).post(self._config.gateway, vehicle or bay, level, time_s, body)

    def visitor(self, bay: str, visit: Visit | None, clock: ClockRow) -> dict[str, str | None]:
        """Who is plugged in at a bay, as far as is known yet."""
        if visit is None or visit.is_over:
            return {"vehicle": None, "vin": None}
        from_s, until_s = visit.from_s + clock.utc_offset_s, visit.until_s + clock.utc_offset_s
        claim = best_claim(visit.vin, self.visits.claims_at(bay, from_s, until_s), self._vins)
        return {"vehicle": claim.battery, "vin": visit.vin}

    def check_vehicle(self, battery: str | None) -> None:
        """Raises InputError unless this gateway assigns charges, and has this vehicle. None is nobody."""
        if owner := self._config.depot.owner:
            bay = f"{self._config.gateway}.{self._config.bays[0].battery.id}"
            raise InputError(f"this gateway forwards its charges. Send that to {owner}, which names a bay like {bay}")
        if not self._is_owner:
            raise InputError("this gateway is no depot: it has no [[bay]] and no vehicle list")
        if battery is not None and battery not in self._vehicles:
            raise InputError(f"there is no vehicle {battery[:70]!r}. {suggest(battery[:70], self._vehicles)}")

    def assign_session(self, battery: str | None, session: str, *, confirm: bool) -> None:
        """Assigns a charge that has ended."""
        if not (charges := self.visits.by_session(session)):
            advice = "'status' lists those that are unassigned"
            raise InputError(f"no charge of a bay has the id {session[:70]!r}. {advice}")
        self.visits.add_claim(Claim(battery, ClaimBasis.CONFIRMED if confirm else ClaimBasis.SESSION), charges[0])
        self._settle_assigned(battery, charges, confirm)

    def assign_bay(self, battery: str | None, bay: str, time_s: float, *, is_now: bool, confirm: bool) -> None:
        """Assigns the visit to a bay at a time. Any name passes after another gateway's id: its bays may be new."""
        config = self._config
        known = {entry.battery.id for entry in config.bays} | self.visits.bays()
        may_be_new = is_id(bay) and any(bay.startswith(f"{name}.") for name in config.depot.gateways)
        if bay not in known and not may_be_new:
            advice = "Another gateway's is named GATEWAY.BAY. " * bool(config.depot.gateways)
            raise InputError(f"there is no bay {bay[:70]!r}. {advice}{suggest(bay[:70], known)}")
        claim = Claim(battery, ClaimBasis.CONFIRMED if confirm else ClaimBasis.BAY)
        self.visits.add_claim(claim, (bay, time_s), is_now=is_now)
        self._settle_assigned(battery, self.visits.at(bay, time_s), confirm)

    def _settle_assigned(self, battery: str | None, charges: Iterable[DepotCharge], confirm: bool) -> None:
        for charge in charges:
            if not confirm and contradicts(charge.vin, battery, self._vins):
                owner = f"{self._vins[charge.vin]}'s" if charge.vin in self._vins else f"not {battery}'s"
                text = f"the charge {charge.session} has the VIN {charge.vin}, which is {owner}"
                raise InputError(f"{text}. Check it, or confirm")
            self._settle(charge)
            if other := self._rival(self.visits.by_session(charge.session)[0]):
                text = f"{battery} was at {other.source} at that time, in the charge {other.session}"
                raise InputError(f"{text}. Assign that one elsewhere first, or confirm")
