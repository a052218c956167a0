"""The page of a depot's gateway, whose batteries have no bus of their own."""

import re
import subprocess
from urllib.parse import urlencode

from soh_gateway.api.times import DAY_S
from soh_gateway.store.database import open_database
from support.browser import plain
from support.cli import PROGRAM
from support.depots import Yard, gbt, vin, write_depot
from support.mosquitto import until
from support.packs import START_S


def first_page(served):
    try:
        return "is busy" not in (text := served.get("/").text) and text
    except ConnectionError:
        return None


def test_vehicles_bays_and_charges_of_nobody(unstarted):
    bay = {"left": 'protocol = "gbt27930"\ncan = { interface = "virtual", channel = "none" }'}
    web = f'[web]\nlisten = "127.0.0.1:{unstarted.port}"'
    config = write_depot(unstarted.folder / "depot", bays=bay, vehicles=3, depot="models = []", more=web)
    with open_database(config.with_name("state")) as db:
        yard = Yard(db, config)
        for day, (number, capacity_ah) in enumerate([(0, 90), (1, 75), (0, 90), (0, 60), (None, 90), (None, 80)]):
            yard.hear("left", gbt(START_S + day * DAY_S, number is not None and vin(number), capacity_ah=capacity_ah))
        assert not yard.assign("bus-2", session=yard.under("bus-0/session")[2]["session"], confirm=True)
        assert not yard.assign("bus-0", session=yard.under("left/session")[0]["session"])
    write_depot(config.parent, bays=bay, vehicles=2, depot="models = []", more=web)
    unstarted.process = subprocess.Popen([PROGRAM, "run", "--config", config])

    listed = (
        r"left silent .* 1 charge of no known .* bus-1 .* below its limit of 80 % .* bus-0 .* bus-2 .* no longer conf"
    )
    assert re.search(listed, plain(until(lambda: first_page(unstarted))))
    report = plain(unstarted.get("/report?id=bus-0").text)
    assert f"{vin(0)} at 2 charges, and at 1 more that are not counted for this battery" in report
    assert "None at 1 charge. The operator assigned these to this battery" in report
    assert "Only these charges were seen" in report
    metrics = until(lambda: 'source="left"' in (text := unstarted.get("/metrics").text) and text)
    assert set(re.findall(r'battery="(.*?)"', metrics)) == {"bus-0", "bus-1"}
    assert 'soh_gateway_unassigned_charges{gateway="depot"} 1' in metrics


def test_an_operator_assigns_a_charge_from_the_page(unstarted):
    bay = {"left": 'protocol = "gbt27930"\ncan = { interface = "virtual", channel = "none" }'}
    web = f'[web]\nlisten = "127.0.0.1:{unstarted.port}"\ntoken_file = "../token"'
    config = write_depot(unstarted.folder / "depot", bays=bay, vehicles=2, depot="models = []", more=web)
    with open_database(config.with_name("state")) as db:
        Yard(db, config).hear("left", gbt(START_S, vin(77)))
    unstarted.process = subprocess.Popen([PROGRAM, "run", "--config", config])
    page = until(lambda: first_page(unstarted))
    assert f"{vin(77)} The VIN {vin(77)} is not in the vehicle list" in plain(page)
    address = "/" + re.search(r'href="(assign.*?)"', page)[1]
    assert 'name="confirm"' not in unstarted.get(address).text

    def send(**fields):
        return unstarted.get(address, "POST", urlencode({"command": "assign", "token": unstarted.token, **fields}))

    assert send(battery="bus-1", confirm="on", token="wrong").status == 403
    assert "choose a vehicle" in send(battery="").text
    refused = send(battery="bus-1")
    assert refused.status == 422 and "which is not bus-1's" in plain(refused.text) and 'name="confirm"' in refused.text
    assert "counts for no vehicle" in plain(unstarted.get(address).text)
    assert send(battery="bus-1", confirm="on").getheader("Location") == address[1:]
    assert "counts for bus-1" in plain(unstarted.get(address).text)
    assert send(battery="-").status == 303
    assert "assigned it to nobody" in plain(unstarted.get(address).text)
    assert unstarted.get("/assign?session=7").status == 404
