"""Tables whose rows must be understood together: loose readings, several vehicles, and local time."""

import gzip
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from soh_gateway import InputError
from soh_gateway.api.samples import join
from soh_gateway.api.times import parse_time
from soh_gateway.sources.recording import Recording
from support.cli import payloads, replay, run
from support.depots import vin
from support.packs import START_S, drive_cycle, traffic, write_table

HEADER = "timestamp,voltage_v,current_a,soc_pct"
SIGNALS = HEADER.split(",")[1:]


@pytest.fixture
def save(tmp_path):
    def save(header, rows):
        (tmp_path / "table.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in [[header], *rows]))
        return tmp_path / "table.csv"

    return save


def read(path):
    return join(Recording([path], None, (), None, None).samples())


def charge(step_s=15, **options):
    return drive_cycle((600, 0), (3600, 45), (600, 0), step_s=step_s, **options)


def rows_of(samples):
    return np.c_[samples.time_s, *(samples[name] for name in SIGNALS)].tolist()


def one_value_per_row(samples, delays_s):
    return [
        [time_s + delay_s, *(value if name == other else "" for other in SIGNALS)]
        for name, delay_s in zip(SIGNALS, delays_s, strict=True)
        for time_s, value in zip(samples.time_s, samples[name], strict=True)
    ]


@pytest.mark.parametrize("by_time", [True, False])
@pytest.mark.parametrize(
    ("step_s", "delays_s"), [(15, (0.1, 0, 0.2)), (60, (-20, 0, 20)), (300, (0, 0, 0)), (0.5, (0.1, 0, -0.1))]
)
def test_readings_in_rows_of_their_own_go_with_the_nearest_current(save, caplog, step_s, delays_s, by_time):
    clean = charge(step_s)
    rows = one_value_per_row(clean, delays_s)
    found = read(save(HEADER, sorted(rows, key=lambda row: row[0]) if by_time else rows))
    np.testing.assert_allclose(rows_of(found.take(np.isfinite(found["current_a"]))), rows_of(clean), rtol=1e-12)
    assert all("sorted" in message for message in caplog.messages)


def test_a_rare_reading_serves_for_a_minute_and_one_far_from_any_current_is_reported(save, caplog):
    rows = [[START_S + s, "", 10, ""] for s in range(0, 100, 10)]
    found = read(save(HEADER, [[START_S - 1, 350, "", 40], *rows, [START_S + 500, 351, "", 41]]))
    np.testing.assert_equal(found["soc_pct"][1:-1], [40] * 6 + [np.nan] * 4)
    assert "1 of 12 rows have no current within 60 s" in caplog.text


def test_loose_readings_give_the_soh_of_whole_rows(save):
    rows = sorted(one_value_per_row(charge(), (0.1, 0, 0.2)), key=lambda row: row[0])
    (session,) = payloads(replay(save(HEADER, rows), "--nominal-ah", 100), "session")
    assert session["soh_percent"] == pytest.approx(90, abs=1)


def fleet(names, signals=SIGNALS):
    """Vehicles that charge at the same time, one's rows after the other's."""
    vans = (charge(30, soc=10 + 3 * place, start_s=START_S + place) for place in range(len(names)))
    return [[name, *row[: 1 + len(signals)]] for name, van in zip(names, vans, strict=True) for row in rows_of(van)]


@pytest.mark.parametrize("by_time", [True, False])
@pytest.mark.parametrize("names", [("Anna", "Bert"), (101, 102, 103), [f"B-EV {number}" for number in range(12)]])
def test_vehicles_are_told_apart_by_their_values_under_any_title(save, names, by_time):
    rows = sorted(fleet(names), key=lambda row: row[1] * by_time)
    with pytest.raises(InputError, match=r"column 'Thing' .* several batteries"):
        read(save(f"Thing,{HEADER}", rows))


def test_vehicles_without_an_soc_are_told_apart_by_their_voltage(save):
    with pytest.raises(InputError, match="column 'Thing'"):
        read(
            save(
                "Thing,timestamp,voltage_v,current_a",
                fleet("abcd", SIGNALS[:2])[:160] + fleet("abcd", SIGNALS[:2])[480:],
            )
        )


@pytest.mark.parametrize(
    ("title", "names"),
    [("Thing", ("van 1", "van 2")), ("Thing", (vin(1), vin(2))), ("Asset Name", "ab"), ("Plate", "ab")],
)
def test_vehicles_that_follow_each_other_are_known_by_their_names_or_the_title(save, title, names):
    rows = [[name, *row] for day, name in enumerate(names) for row in rows_of(charge(start_s=START_S + 86400 * day))]
    with pytest.raises(InputError, match=f"line 322: .* column '{title}'"):
        read(save(f"{title},{HEADER}", rows))


@pytest.mark.parametrize("signals", [SIGNALS, SIGNALS[:2]])
@pytest.mark.parametrize("step_s", [2, 60, 300])
def test_states_modes_and_places_are_no_vehicles(save, step_s, signals):
    day = drive_cycle(*[(3600, traffic()), (900, 0), (1200, 90), (900, 0)] * 8, step_s=step_s, soc=60)
    day = day.with_columns(voltage_v=day["voltage_v"] + 0.2 * day["current_a"])
    rows = [
        [
            "Regen" if amps > 0 else "Drive" if amps else "Park",
            ("Depot", "Market", "Harbour")[int(time_s // 1000 % 3)],
            ("Eco", "Sport")[place % 2],
            int(soc // 10),
            *(time_s, volts, amps, soc)[: 1 + len(signals)],
        ]
        for place, (time_s, volts, amps, soc) in enumerate(rows_of(day))
    ]
    assert len(read(save(",".join(["Doing,Place,Style,Bars,timestamp", *signals]), rows))) == len(day)


def test_a_note_that_most_rows_leave_out_is_no_fault(save):
    rows = rows_of(charge())
    assert len(read(save(f"{HEADER},Note", [[*rows[0], "plugged in"], *rows[1:]]))) == len(rows)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("start", ["2025-07-14T16:00:00Z", "2025-03-29T23:00:00Z", "2025-10-25T23:00:00Z"])
@pytest.mark.parametrize(
    "header",
    [
        "Europe/Berlin (+01:00),Voltage,Current",
        "Time (Europe/Berlin),Voltage,Current",
        "Timestamp europe/berlin,Voltage,Current",
        "Time [CET],Voltage,Current",
        "timestamp,Voltage,Current\nEurope/Berlin (+02:00),V,A",
    ],
)
def test_a_zone_in_the_header_has_its_summer_time(save, header, start, order):
    times_s = parse_time(start) + np.arange(0, 4 * 3600, 60)
    local = (f"{datetime.fromtimestamp(time_s, ZoneInfo('Europe/Berlin')):%F %T}" for time_s in times_s)
    rows = [[text, 50 + place / 100, 20] for place, text in enumerate(local)]
    found = read(save(header, rows[::order]))
    assert found.time_s.tolist() == times_s.tolist()
    assert (np.diff(found["voltage_v"]) > 0).all()


def test_an_offset_alone_in_the_header_is_fixed(save):
    found = read(save("Time (UTC+01:00),Voltage,Current", [["2025-07-14 17:00:00", 50, 20]]))
    assert found.time_s[0] == parse_time("2025-07-14T16:00:00Z")


@pytest.mark.parametrize(
    "title", ["Displayed SOC (%)", "SOC (dashboard)", "State of charge display", "soc_display_pct,soc_pct"]
)
def test_a_displayed_soc_is_used_if_there_is_no_other(save, caplog, title):
    found = read(save(HEADER.replace("soc_pct", title), [row + [""] * title.count(",") for row in rows_of(charge())]))
    assert found["soc_pct"].tolist() == charge()["soc_pct"].tolist()
    assert "the only SOC is the displayed one" in caplog.text


def test_the_bms_soc_goes_before_the_displayed_one(save):
    assert read(save(f"{HEADER},Displayed SOC", [[START_S, 350, 10, 40, 38]]))["soc_pct"] == [40]


def test_padding_is_refused_before_any_row_is_parsed(tmp_path):
    rows = f"{HEADER}\n" + f"{START_S},350,1,40\n" * 300 + "1,2,3,4,5,6\n"
    (tmp_path / "table.gz").write_bytes(gzip.compress(rows.encode() + b"\n" * 20_000_000))
    with pytest.raises(InputError, match="unpacks to over"):
        read(tmp_path / "table.gz")


def test_lines_are_counted_through_many_blank_ones(save):
    with pytest.raises(InputError, match="line 100003: voltage_v"):
        read(save(HEADER, [[START_S, 350, 1, 40], *[[""] * 4] * 100_000, [START_S + 1, "high", 1, 40]]))


def test_a_coin_cell_keeps_its_digits(tmp_path):
    cell = charge()
    path = write_table(tmp_path / "cell.csv", cell.with_columns(current_a=cell["current_a"] / 40_000))
    assert " 0.001125 " in run("replay", path, "--nominal-ah", 0.0025, "--verbose").stdout
    messages = replay(path, "--nominal-ah", 0.0025)
    assert payloads(messages, "session")[0]["charge_ah"] == 0.001125
    assert payloads(messages, "health")[-1]["capacity_ah"] == pytest.approx(0.00225, rel=0.01)
