import pytest

from soh_gateway.api.errors import InputError
from soh_gateway.config import load_config
from support.depots import vin, write_depot

BAY = {"bay": 'protocol = "chademo"'}
MQTT = '[mqtt]\nurl = "mqtt://127.0.0.1"\n'


def listed(folder, content):
    path = write_depot(folder, bays=BAY, vehicles=1)
    (folder / "vehicles.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return [(one.battery.id, one.vin, one.battery.nominal_ah) for one in load_config(path).batteries]


@pytest.mark.parametrize(
    "content",
    [
        f"id,vin,nominal_ah\n007,{vin(1)},302.5\nb,,280",
        b"Our buses\r\n\r\nID;Model;VIN;Nominal (Ah)\r\n007;\xe9;lsimulated0000001;302,5\r\nb;;n/a;280 Ah\r\n;;;\r\n",
        f"id,vin,nominal_ah\n007,{vin(1)},302.5\nb,,\uff12\uff18\uff10\nTotal,,582.5\n",
        f"nominal_ah\tid\tvin\n302.5\t 007 \t{vin(1)}\n280\tb\n".encode("utf-16"),
    ],
)
def test_a_list_is_read_as_a_spreadsheet_saves_it(tmp_path, content):
    assert listed(tmp_path, content) == [("007", vin(1), 302.5), ("b", None, 280)]


@pytest.mark.parametrize(
    ("content", "error"),
    [
        ("name,ah\na,1", "needs a header with id and nominal_ah"),
        ("id,vins,nominal_ah\n", "Did you mean 'vin'"),
        ("id,nominal_ah\na,302,5", "line 2: there are more cells than titles"),
        ("id;nominal_ah\na;1.200", "can be read in two ways"),
        ("id,nominal_ah\na,300 kWh", "must be a number"),
        ("id,nominal_ah\na,", "nominal_ah is missing"),
        ("id,nominal_ah,vin\na,1,LS123", "17 letters and digits"),
        (f"id,nominal_ah,vin\na,1,{vin(1)}\nb,1,{vin(1)}", "line 3: the VIN .* is used twice"),
        ("id,nominal_ah\nbay,1", "the id 'bay' is used twice"),
        (b"PK\3\4", "Save it as CSV"),
    ],
)
def test_a_bad_list_is_refused_with_its_place(tmp_path, content, error):
    with pytest.raises(InputError, match=error):
        listed(tmp_path, content)


def test_a_vehicle_may_be_a_table_and_have_its_own_models(tmp_path):
    table = f'[[vehicle]]\nid = "van"\nvin = "{vin(5)}"\nnominal_ah = 60\nmodels = []'
    config = load_config(write_depot(tmp_path, bays=BAY, vehicles=1, depot='models = ["m"]', more=table))
    assert [(one.vin, one.models) for one in config.batteries] == [(vin(5), ()), (vin(0), (tmp_path / "m",))]


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"bays": BAY, "depot": 'owner = "hub"'}, "Add .mqtt."),
        ({"bays": BAY, "depot": 'owner = "hub"', "more": MQTT, "vehicles": 1}, "list those at the owner"),
        ({"bays": BAY, "depot": 'owner = "depot"', "more": MQTT}, "is this gateway"),
        ({"depot": 'gateways = ["+"]', "more": MQTT}, "gateways: the id '.' cannot be part of a topic"),
        ({"bays": BAY, "depot": 'owner = "a"\ngateways = ["b"]', "more": MQTT}, "Remove one"),
    ],
)
def test_forwarding_that_cannot_work_is_refused(tmp_path, options, error):
    with pytest.raises(InputError, match=error):
        load_config(write_depot(tmp_path, **options))


@pytest.mark.parametrize("title", ["VIN number", "VIN No.", "Vehicle Identification Number", "Fahrgestellnummer"])
def test_the_vins_are_found_under_other_titles(tmp_path, title):
    content = f"id,Plate,{title},nominal_ah\na,B-EV 1,{vin(1)},300\nb,B-EV 2,,280"
    assert listed(tmp_path, content) == [("a", vin(1), 300), ("b", None, 280)]


def test_a_column_titled_vin_goes_before_any_other(tmp_path):
    assert listed(tmp_path, f"id,Trailer,vin,nominal_ah\na,{vin(2)},{vin(1)},300") == [("a", vin(1), 300)]
