"""The page and the report in Chromium."""

import re
import threading
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from soh_gateway.api.times import DAY_S, iso
from support.browser import chromium, fits, open_tab, text_of
from support.cli import run

NOTE = '</q><script>document.title = "ran"</script><img src=x> & "Müller"'


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def send(tab, form, token):
    tab.fill(f"#{form} [name=token]", token)
    with tab.expect_navigation():
        tab.click(f"#{form} button")


@pytest.mark.parametrize("width", [320, 1280])
def test_every_page_fits_and_needs_nothing_else(browser, unchanged, width):
    tab = open_tab(browser, width)
    tab.goto(unchanged.url)
    assert re.search(r"traction \d\d\.\d % .* test requested .*spare unknown", text_of(tab))
    for link, shown in (
        ("traction", "the BMS's own state of charge"),
        ("All 12 charges", "page 1 of 1"),
        (re.compile(r"\d\d:\d\d"), "Answered from the BMS's SOC"),
        ("Earlier", "Charge counted against SOC"),
        ("Health", "the BMS's own SOH"),
        ("Report", "Not confirmed"),
    ):
        assert fits(tab)
        with tab.expect_navigation():
            tab.get_by_role("link", name=link).first.click()
        assert shown in text_of(tab)
        for plot in tab.locator("svg[role=img]").all():
            assert plot.locator("path.main").first.bounding_box()["width"] > min(width / 4, 100)
        if link == "Earlier":
            assert tab.get_by_label("Incremental capacity over voltage").is_visible()
    assert fits(tab)
    assert not tab.faults
    assert all(address.startswith(unchanged.url) for address in tab.fetched)


def test_a_technician_answers_the_request_on_a_phone(browser, served):
    tab = open_tab(browser, 360)
    tab.goto(served.url + "battery?id=traction")
    tab.fill("[name=capacity_ah]", "32,5")
    tab.get_by_text("Conditions, note, correction").click()
    tab.fill("[name=note]", NOTE)
    send(tab, "calibrate", "a guess")
    assert "The token is wrong" in text_of(tab)
    assert [tab.input_value(f"#calibrate [name={name}]") for name in ("note", "token")] == [NOTE, ""]
    send(tab, "calibrate", served.token)
    assert "Check that it is in Ah, not kWh" in text_of(tab)
    assert tab.get_by_label("It is this low").is_visible()
    tab.fill("[name=capacity_ah]", "90,5")
    send(tab, "calibrate", served.token)
    assert "The capacity test is recorded" in text_of(tab)
    assert "No capacity test is requested" in text_of(tab)
    assert re.search(r"90\.\d % .* Based on a capacity test", text_of(tab, "#health"))
    assert tab.inner_text("#tests q") == NOTE
    assert tab.locator("script, img").count() == 0
    assert fits(tab)

    tab.get_by_text("Withdraw a capacity test").click()
    tab.select_option("[name=calibration]", index=1)
    send(tab, "withdraw", served.token)
    assert "Withdrawn." in text_of(tab, "#tests")
    tab.get_by_text("Dismiss the request").click()
    send(tab, "dismiss", served.token)
    health = served.health()
    assert (health["basis"]["kind"], health["pending_calibrations"]) == ("soc_only", [])


def test_the_page_asks_about_a_typo_and_a_correction_keeps_the_date_and_conditions(browser, served):
    day = iso(time.time() - 9 * DAY_S)[:10]
    tab = open_tab(browser, 360)
    tab.goto(served.url + "battery?id=traction")
    tab.fill("[name=capacity_ah]", "60")
    tab.fill("[name=time]", f"{day}T10:00")
    tab.get_by_text("Conditions, note, correction").click()
    tab.fill("[name=temperature_c]", "12")
    tab.fill("[name=note]", NOTE)
    send(tab, "calibrate", served.token)
    assert re.search(r"Nothing was changed: .* gives an SOH of 60\.0 %, but .* No capacity test has", text_of(tab))
    tab.get_by_label("I have checked").check()
    send(tab, "calibrate", served.token)
    assert "The operator has confirmed" in text_of(tab, "#tests")

    tab.get_by_role("link", name="Correct").click()
    names = ("capacity_ah", "time", "temperature_c", "note")
    assert [tab.input_value(f"#calibrate [name={name}]") for name in names] == ["60", f"{day}T10:00", "12", NOTE]
    tab.fill("[name=capacity_ah]", "90")
    tab.fill("[name=note]", "")
    send(tab, "calibrate", served.token)
    assert re.search(rf"{day} .*90 Ah 12 °C", text_of(tab, "#tests tbody tr"))
    assert tab.locator("#tests q").count() == 1
    assert "Withdrawn, with the test result" in text_of(tab, "#alerts")

    tab.get_by_text("Enter a capacity test").click()
    tab.fill("[name=capacity_ah]", "89")
    tab.get_by_text("Conditions, note, correction").click()
    tab.select_option("[name=replaces]", index=1)
    send(tab, "calibrate", served.token)
    assert re.search(rf"{day} .*89 Ah 12 °C", text_of(tab, "#tests tbody tr"))
    assert fits(tab)


def test_a_form_on_another_site_changes_nothing_even_with_the_token(browser, unchanged, tmp_path):
    fields = {"command": "calibrate", "capacity_ah": 70, "token": unchanged.token}
    inputs = "".join(f'<input name="{name}" value="{value}">' for name, value in fields.items())
    form = f'<form method="post" action="{unchanged.url}battery?id=traction">{inputs}<button>go</button></form>'
    (tmp_path / "index.html").write_text(form)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        tab = open_tab(browser, 800)
        tab.goto(f"http://127.0.0.1:{other.server_port}/")
        with tab.expect_navigation():
            tab.click("button")
        other.shutdown()
    assert "came from another site" in text_of(tab)
    assert "No capacity test has been entered" in unchanged.get("/battery?id=traction").text


def test_the_report_is_one_file_that_prints_on_two_pages(browser, recorded, tmp_path):
    run("report", "--state-dir", recorded, "--out", tmp_path / "report.html")
    tab = open_tab(browser, 800)
    tab.goto((tmp_path / "report.html").as_uri())
    assert len(tab.fetched) == 1
    assert len(re.findall(rb"/Type /Page\b", tab.pdf(format="A4"))) == 2


def test_a_slip_in_the_address_or_the_threshold_has_a_way_back(browser, unchanged):
    tab = open_tab(browser, 320)
    for path, shown in (("battery/", "no such page"), ("battery?id=<b>tracton", "no battery '<b>tracton'")):
        assert tab.goto(unchanged.url + path).status == 404
        assert shown in text_of(tab)
        with tab.expect_navigation():
            tab.get_by_role("link", name="Back to the first page").click()
        assert tab.url == unchanged.url
    tab.goto(unchanged.url + "report?id=traction&threshold=0.7")
    assert ("like 70" in text_of(tab), tab.input_value("[name=threshold]")) == (True, "0.7")
    tab.fill("[name=threshold]", "70")
    with tab.expect_navigation():
        tab.click("button")
    assert "above 70 %" in text_of(tab)
