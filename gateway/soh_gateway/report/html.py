"""HTML that needs no other file. htpy escapes all text, so only elements are markup."""

from collections.abc import Iterable, Sequence
from importlib.resources import files

import htpy as h
from markupsafe import Markup

from soh_gateway.report import words

STYLE = files(__package__).joinpath("style.css").read_text(encoding="utf-8")


def document(title: str, *body: h.Node, kind: str | None = None) -> str:
    """A whole page. A `kind` of "paper" stays light on a dark screen."""
    head = h.head[
        h.meta(charset="utf-8"),
        h.meta(name="viewport", content="width=device-width, initial-scale=1"),
        h.title[title],
        h.link(rel="icon", href="data:,"),
        h.style[Markup(STYLE)],
    ]
    return f"{h.html(lang='en', class_=kind)[head, h.body[body]]}\n"


def table(heads: Sequence[str], rows: Iterable[Sequence[h.Node]], *, stacked: bool = False) -> h.Element:
    """On a phone, a `stacked` table shows each row as a list, and any other scrolls sideways if it must."""
    body = [h.tr[[h.td(data_head=head)[cell] for head, cell in zip(heads, row, strict=True)]] for row in rows]
    return h.div(class_=["table", {"stacked": stacked}])[
        h.table[h.thead[h.tr[[h.th(scope="col")[head] for head in heads]]], h.tbody[body]]
    ]


def facts(*pairs: tuple[str, h.Node], kind: str = "tiles") -> h.Element:
    """Named values, as "tiles" or as "rows". Those that are None are left out."""
    return h.dl(class_=kind)[[h.div[h.dt[name], h.dd[value]] for name, value in pairs if value is not None]]


def section(title: str, *body: h.Node, name: str | None = None) -> h.Element:
    """A titled part of a page."""
    return h.section(id=name)[h.h2[title], body]


def notice(tone: str, *body: h.Node) -> h.Element:
    """A box that stands out: "good", "warn", "bad" or "plain"."""
    return h.div(class_=["notice", tone])[body]


def pill(tone: str, text: str) -> h.Element:
    """A state in a word or two, in one of the tones of `notice`."""
    return h.span(class_=["pill", tone])[text]


def whole(text: str) -> h.Element:
    """Text that is never broken across lines."""
    return h.span(".whole")[text]


def with_interval(percent: float, interval: Sequence[float]) -> h.Node:
    """An SOH, with its 90 % interval in small print under it."""
    return [h.strong[words.percent(percent)], h.small(".whole")[words.span(interval)]]


def aside(*body: h.Node) -> h.Element:
    """A remark in small print."""
    return h.p(".aside")[body]
