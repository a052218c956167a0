"""GB/T 27930 and CHAdeMO, from frames written by hand."""

import struct

import pytest

from support.frames import decode, identity, transported

BCS = transported(0x1100, struct.pack("<HHHBH", 3805, 4000 - 362, 5 << 12 | 337, 77, 30))
MEASURED = {"voltage_v": 380.5, "current_a": 36.2, "cell_max_v": 3.37, "soc_pct": 77}
VIN = "LMADEUP0000000042"


def brm(vin=VIN, maker=b"ACME"):
    head = struct.pack("<3sBHH4sI8x", b"\1\1\0", 3, 1520, 3648, maker, 7001)
    return transported(0x200, head + vin.encode("latin-1") + bytes(8))


def test_gbt_gives_the_bms_measurements_and_its_description():
    frames = [*brm(), (0x181356F4, "014b0146020000"), *BCS, (0x181056F4, "a00fb80b02")]
    assert decode("gbt27930", *frames) == MEASURED | {"bms_rated_ah": 152, "temp_max_c": 25, "temp_min_c": 20}
    assert identity("gbt27930", *frames) == {"vin": VIN, "serial": "7001", "maker": "ACME", "chemistry": "lfp"}


@pytest.mark.parametrize("vin", ["\xff" * 17, "0" * 17, "SHORT" + "\0" * 12, "LMADEUP00000\n0042"])
def test_gbt_fillers_are_no_identity(vin):
    assert identity("gbt27930", *brm(vin, b"\xff" * 4)) == {"chemistry": "lfp"}


@pytest.mark.parametrize("next_vehicle", [[(600, *frame) for frame in BCS], [(0x182756F4, "a00f"), *BCS]])
def test_gbt_forgets_a_vehicle_that_has_left(next_vehicle):
    assert identity("gbt27930", *brm(), *BCS, *next_vehicle) == {}
    assert decode("gbt27930", *brm(), *BCS, *next_vehicle) == MEASURED


@pytest.mark.parametrize(
    "broken",
    [BCS[1:], [BCS[0], BCS[2]], [*BCS[:2], (0x1CEC56F4, "ff03ffffff001100"), BCS[2]], [*BCS[:2], (5, *BCS[2])]],
    ids=["no request", "a packet lost", "aborted", "too late"],
)
def test_a_broken_transport_gives_nothing(broken):
    assert decode("gbt27930", *broken) == {}


def test_a_request_or_a_packet_may_come_again():
    assert decode("gbt27930", BCS[0], BCS[0], BCS[1], BCS[1], BCS[2]) == MEASURED


def chademo(full="64", status="01", charger="7c0120", before=()):
    frames = (0x100, f"00000000b301{full}00"), (0x102, f"029a017d00{status}4800"), (0x109, f"02{charger}0005ff10")
    return decode("chademo", *before, *frames)


def test_chademo_gives_the_measured_current_and_not_the_requested():
    assert chademo() == {"voltage_v": 380, "current_a": 32, "soc_pct": 72, "bms_limit_v": 435}


def test_chademo_leaves_out_the_insulation_test_and_a_doubtful_soc():
    assert chademo(status="09", charger="e00100") == {"current_a": 0, "bms_limit_v": 435}
    assert "soc_pct" not in chademo(full="f0") | chademo(full="00") | chademo(full="ff", status="00")


def test_chademo_version_0_9_has_an_soc_scale_of_255():
    assert chademo(full="ff")["soc_pct"] == pytest.approx(100 * 72 / 255, abs=0.01)


def test_chademo_counts_what_the_car_gives_back():
    giving = chademo(charger="7c0100", before=[(0x208, "ebf401800000fa00")])
    assert (giving["current_a"], giving["voltage_v"]) == (-20, 380)
    for ignored in [(0x208, "fff401800000fa00"), (0x208, "00" * 8), (-60, 0x208, "ebf401800000fa00")]:
        assert chademo(before=[ignored])["current_a"] == 32
