"""What a vehicle's report says of assignments."""

from soh_gateway.report.paper import render_report
from soh_gateway.store.dossier import Dossier
from support.browser import plain
from support.depots import gbt
from support.packs import START_S as T


def test_a_charge_without_a_vin_cannot_leave_the_history_unseen(new_yard):
    yard = new_yard(bays={"bay": 'protocol = "gbt27930"'}, vehicles=1)

    def report():
        return plain(render_report(Dossier(yard.db, yard.config.battery("bus-0").battery), "depot", yard.now_s))

    yard.hear("bay", gbt(T, capacity_ah=60))
    session = yard.under("bay/session")[0]["session"]
    assert yard.assign("bus-0", session=session) is None
    assert "taken out" not in report()
    assert yard.assign(None, session=session) is None
    assert "since taken out: 1 charge." in report()
