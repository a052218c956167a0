"""The system's Chromium."""

import html
import re
import shutil
from contextlib import contextmanager


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium")
    assert program, "Chromium is missing; run: make page-tools"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser
        browser.close()


def open_tab(browser, width):
    """A tab that notes in `faults` what the console complains of, and in `fetched` every address that it asks for."""
    tab = browser.new_page(viewport={"width": width, "height": 800})
    tab.set_default_timeout(90_000)
    tab.faults, tab.fetched = [], []
    tab.on("console", lambda message: message.type == "error" and tab.faults.append(message.text))
    tab.on("request", lambda request: tab.fetched.append(request.url))
    return tab


def text_of(tab, selector="body"):
    return " ".join(tab.inner_text(selector).split())


def fits(tab):
    """Whether neither the page nor any of its tables scrolls sideways."""
    return tab.evaluate("[...document.querySelectorAll('html, .table')].every(e => e.scrollWidth <= e.clientWidth)")


def plain(page):
    """The text of a page, without a browser."""
    return " ".join(html.unescape(re.sub(r"<style>.*</style>|<[^>]*>", " ", page, flags=re.DOTALL)).split())
