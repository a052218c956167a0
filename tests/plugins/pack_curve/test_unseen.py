from dataclasses import replace

import numpy as np
import pytest

from soh_gateway import Z_90, Bundle, Declined
from soh_plugins.pack_curve import unseen
from soh_plugins.pack_curve.unseen import FAMILIES, SHIPPED, GeneralModel, ShownSoc, Span, Unseen, capacity
from support.packs import LFP, NMC

NO_VOLTAGE = Declined("no_voltage", "there is no voltage")


def span(low, high=1.0, *, ah=85.0, soc=None, curve=NMC):
    """A part of a pack that is rated 100 Ah. Its SOC is "true", "blind" or absent."""
    share = np.linspace(low, high, 200)
    whole = {None: None, "true": ah, "blind": 100}[soc]
    shown = whole and ShownSoc(100 - 100 * (1 - low) * ah / whole, 100 - 100 * (1 - high) * ah / whole, whole)
    return Span(share * ah, np.interp(share, *curve), 100.0, 0.3, high == 1, shown)


def answer(measured, chemistry="nmc"):
    return capacity(measured, GeneralModel.shipped(chemistry).unseen(measured))


@pytest.mark.parametrize("soc", [None, "true", "blind"])
@pytest.mark.parametrize("ah", [62, 80, 97])
@pytest.mark.parametrize("low", [0.02, 0.15, 0.35])
def test_the_interval_holds_the_capacity(low, ah, soc):
    found = answer(span(low, ah=ah, soc=soc))
    assert abs(found.ah - ah) < Z_90 * found.sd_ah < 18
    assert found.below_ah + found.above_ah == pytest.approx(found.ah * (1 - found.measured_share))


def test_a_deeper_span_is_surer():
    sds = [answer(span(low)).sd_ah for low in (0, 0.15, 0.4)]
    assert sds == sorted(sds)


def test_the_foot_of_the_curve_leaves_little_below():
    assert answer(span(0)).below_ah < 3
    assert answer(span(0, soc="true")).ah == pytest.approx(85, abs=1)


def test_a_foot_deeper_than_vehicles_go_has_nothing_below():
    deep = (0, 0.005, 0.02, *NMC[0][2:]), (2.5, 3.0, 3.3, *NMC[1][2:])
    assert answer(span(0, curve=deep)).ah == pytest.approx(85, abs=1)


def test_a_blind_soc_is_recognised_and_does_not_pull_towards_the_rating():
    blind, honest = (answer(span(0.2, ah=75, soc=soc)) for soc in ("blind", "true"))
    assert honest.chance_of_blind < 0.1 < 0.9 < blind.chance_of_blind
    assert blind.ah == pytest.approx(answer(span(0.2, ah=75)).ah, abs=1.5)


def test_a_blind_soc_alone_is_declined_unless_nearly_all_was_measured():
    assert "counted against the rating" in capacity(span(0.4, soc="blind"), NO_VOLTAGE).reason
    assert capacity(span(0.01, ah=100, soc="blind"), NO_VOLTAGE).ah == pytest.approx(100, abs=2)


def test_the_soc_alone_allows_for_a_reserve():
    found = capacity(span(0.3, soc="true"), NO_VOLTAGE)
    assert found.evidence == ("soc",)
    assert 85 < found.ah < 89
    assert 2.5 < found.sd_ah < 5


def test_the_soc_places_a_top_that_is_not_full():
    assert answer(span(0.1, 0.8, soc="true")).above_ah == pytest.approx(17, abs=1)


def test_an_soc_that_stands_still_or_falls_is_ignored():
    for soc in (ShownSoc(50, 50, 85), ShownSoc(90, 20, 85)):
        assert answer(replace(span(0.2), soc=soc)) == answer(span(0.2))


def test_neither_the_voltage_nor_the_length_of_the_span_moves_what_a_sighted_soc_says():
    measured = span(0.2, soc="true")
    found = [capacity(measured, Unseen(below, 5, 0, 0)).ah for below in (14, 24)]
    found.append(capacity(replace(measured, ah=measured.ah * 1.03), Unseen(17, 5, 0, 0)).ah)
    assert np.ptp(found) < 0.5


@pytest.mark.parametrize("whole_ah", [78, 95])
def test_a_whole_span_prevails_over_the_soc(whole_ah):
    assert answer(replace(span(0), soc=ShownSoc(0, 100, whole_ah))).ah == pytest.approx(85, abs=2)


def test_evidence_that_disagrees_widens_the_interval():
    measured = span(0.3, soc="true")
    assert capacity(measured, Unseen(8, 3, 0, 0)).sd_ah > 2 * capacity(measured, Unseen(27, 3, 0, 0)).sd_ah


@pytest.mark.parametrize("ah", [35, 140])
def test_a_whole_charge_prevails_over_the_rating(ah):
    assert answer(span(0, ah=ah, soc="true")).ah == pytest.approx(ah, rel=0.02)


def test_lfp_is_read_from_its_knee_and_declined_on_its_plateau():
    found = answer(span(0.02, curve=LFP), "lfp")
    assert abs(found.ah - 85) < Z_90 * found.sd_ah < 10
    assert answer(span(0.45, curve=LFP), "lfp").code == "curve_flat"


@pytest.mark.parametrize(
    ("measured", "code"),
    [
        (span(0.95), "too_shallow"),
        (Span(np.empty(0), np.empty(0), 100, 0.3, False), "too_shallow"),
        (replace(span(0.2), volts=np.full(200, np.nan)), "no_voltage"),
        (replace(span(0.2), c_rate=4), "outside_domain"),
        (span(0.2, curve=LFP), "curve_differs"),
        (replace(span(0.2), volts=span(0.2).volts * 96 / 84), "curve_differs"),
        (span(0.6, ah=220), "curve_differs"),
    ],
)
def test_declines(measured, code):
    assert answer(measured).code == code


def test_without_onnxruntime_the_soc_still_answers(monkeypatch):
    monkeypatch.setattr(unseen, "find_spec", lambda name: None)
    measured = span(0.2, soc="true")
    declined = GeneralModel(Bundle.read(SHIPPED / "nickel")).unseen(measured)
    assert "onnxruntime" in declined.reason
    assert capacity(measured, declined).evidence == ("soc",)


def test_an_unknown_chemistry_has_no_model():
    assert GeneralModel.shipped(None) is None


@pytest.mark.parametrize("family", sorted(set(FAMILIES.values())))
def test_the_notice_credits_every_source(family):
    notice = " ".join((SHIPPED / "NOTICE").read_text().split())
    for credit in Bundle.read(SHIPPED / family).card["credit"]:
        assert credit.split(",")[0].split(" (")[0].removesuffix(" et al. 2017").rstrip(" .0123456789") in notice
