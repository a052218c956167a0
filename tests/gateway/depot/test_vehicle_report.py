"""What the report and the page say of assignments."""

from soh_gateway.api.times import iso
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.report.printable import render_report
from soh_gateway.web.battery_pages import overview
from soh_gateway.web.context import PageContext
from soh_gateway.web.exchange import HttpRequest
from support.browser import plain
from support.depots import gbt
from support.packs import START_S as T


def test_a_charge_without_a_vin_cannot_leave_the_history_unseen(new_yard):
    yard = new_yard(bays={"bay": 'protocol = "gbt27930"'}, vehicles=1)

    def report():
        return plain(render_report(BatteryView(yard.db, yard.config.battery("bus-0").battery), "depot", yard.now_s))

    yard.hear("bay", gbt(T, capacity_ah=60))
    session = yard.under("bay/session")[0]["session"]
    assert yard.assign("bus-0", session=session) is None
    assert "taken out" not in report()
    assert yard.assign(None, session=session) is None
    assert "since taken out: 1 charge." in report()


def test_an_owner_of_one_vehicle_shows_the_charges_of_nobody(new_yard):
    owner = new_yard(vehicles=1, depot='gateways = ["a"]', more='[mqtt]\nurl = "mqtt://127.0.0.1"')
    latest = [{"session": "a.1", "bay": "a.bay", "start": iso(T), "charge_ah": 50, "vin": None}]
    latest[0]["unassigned"] = {"code": "no_vin", "reason": "the vehicle gave no VIN"}
    status = owner.gateway.summary() | {"broker": None, "unassigned": {"count": 1, "latest": latest}}
    visit = PageContext(owner.config, {}, owner.db, HttpRequest("", "/", {}, {}, None), status, T, True, None, None)
    assert "1 charge of no known vehicle" in plain(overview(visit).text)
