"""Mistakes in the set-up, as `replay`, `status` and `doctor` tell of them."""

import json

import pytest

from support.cli import payloads, replay, run
from support.frames import PROTOCOLS, with_crc
from support.packs import START_S, daily_charges, drive_cycle, write_config, write_table


def test_a_voltage_that_stays_unavailable_is_named_and_the_charge_still_counts(tmp_path):
    lines = (
        f"({START_S + second:.6f}) can0 {frame}\n"
        for second in range(0, 3600, 4)
        for frame in (
            f"55B#{with_crc(f'{200 + second // 8 << 6:04x}' + '00' * 5)}",
            f"1DB#{with_crc('0a00ffe0000000')}",
        )
    )
    (log := tmp_path / "pack.log").write_text("".join(lines))
    messages = replay(log, "--nominal-ah", 100)
    assert [alert["setting"] for alert in payloads(messages, "alert")] == ["voltage_v"]
    assert payloads(messages, "session")[0]["soh_percent"] == pytest.approx(40 / 0.45, abs=0.5)
    assert "unavailable" in run("doctor", log).stdout


def test_doctor_foresees_an_soh_far_over_100_percent(tmp_path):
    frames = PROTOCOLS["leaf"].encode(drive_cycle((3600, 50), step_s=4, capacity_ah=112))
    lines = (
        f"({frames.time_s[n]:.6f}) can0 {frames.can_id[n]:03X}#{frames.payload(n).hex()}\n" for n in range(len(frames))
    )
    (log := tmp_path / "pack.log").write_text("".join(lines))
    assert "112% of nominal_ah" in run("doctor", log, "--nominal-ah", 100).stdout
    assert "nominal_ah" not in run("doctor", log, "--nominal-ah", 110).stdout


@pytest.mark.parametrize(
    ("capture", "kwh", "advice"),
    [
        ("hyundai-kia/ioniq5-dc-charge-DERIVED.log", 77.4, "77.4 kWh"),
        ("leaf/env200-40kwh-ac-charge.crtd.gz", 40, "40 kWh"),
    ],
)
def test_a_real_cars_rating_in_kwh_is_named(real_data, capture, kwh, advice):
    assert advice in run("doctor", real_data / "can" / capture, "--nominal-ah", kwh).stdout
    assert advice in run("replay", real_data / "can" / capture, "--nominal-ah", kwh).stderr


def test_an_soh_far_over_100_percent_is_published_with_one_warning_until_the_rating_is_corrected(tmp_path):
    table = write_table(tmp_path / "t.csv", daily_charges(range(3), capacity_ah=109))
    config, kept = write_config(tmp_path), ("--battery", "traction", "--state-dir", tmp_path / "state")

    def findings():
        return json.loads(run("status", "--config", config, "--json").stdout)["batteries"][0]["findings"]

    messages = replay(table, "--config", config, *kept)
    (alert,) = payloads(messages, "alert")
    assert (alert["kind"], alert["setting"]) == ("setup_mistake", "nominal_ah")
    assert "109% of nominal_ah" in alert["message"] and "seems to be in kWh" not in alert["message"]
    assert payloads(messages, "health")[-1]["soh_percent"] == pytest.approx(109, abs=0.5)
    assert [finding["setting"] for finding in findings()] == ["nominal_ah"]
    assert payloads(replay(table, "--config", config, *kept, "--nominal-ah", 106), "alert") == []
    assert findings() == []


def test_the_voltage_of_an_800_volt_pack_shows_that_its_rating_is_in_kwh(tmp_path):
    rows = daily_charges([0], capacity_ah=105)
    table = write_table(tmp_path / "t.csv", rows.with_columns(voltage_v=2 * rows["voltage_v"]))
    assert "V is about 108 Ah" in run("replay", table, "--nominal-ah", 80).stderr


def test_a_table_whose_voltage_stays_unavailable_is_not_asked_for_its_unit(tmp_path):
    rows = daily_charges([0])
    table = write_table(tmp_path / "t.csv", rows.with_columns(voltage_v=0 * rows["voltage_v"] + 6553.5))
    done = run("replay", table, "--nominal-ah", 100)
    assert "means unavailable" in done.stderr and "SOH 90.0 %" in done.stdout
